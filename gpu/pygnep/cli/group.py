"""The command group behind both command lines: late imports, and errors without tracebacks."""

from importlib import import_module
from typing import Any

import click

from pygnep.errors import FullDiskError, GnepError, InputError, OutOfMemoryError, full_disk_cause


class LazyGroup(click.Group):
    """This group imports a command only when it is used. ``modules`` has the module that defines each."""

    def __init__(self, *args: Any, package: str, modules: dict[str, str], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.modules = {name: f"{package}.{module}" for name, module in modules.items()}

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.modules)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        defined = vars(import_module(self.modules[cmd_name])).values() if cmd_name in self.modules else ()
        return next((each for each in defined if isinstance(each, click.Command) and each.name == cmd_name), None)

    def invoke(self, ctx: click.Context) -> Any:
        failure: GnepError
        try:
            return super().invoke(ctx)
        except GnepError as error:
            failure = error
        except MemoryError:
            failure = OutOfMemoryError("Out of memory. Use fewer or smaller frames, or a shorter cutoff.")
        except BrokenPipeError:
            raise
        except OSError as error:
            failure = InputError(f"{error.filename}: {error.strerror}." if error.filename else str(error))
        except Exception as error:
            # A database reports it with an error of its own.
            if not (cause := full_disk_cause(str(error))):
                raise
            failure = FullDiskError(f"The disk is full ({cause}). Free some space, and run the command again.")
        click.echo(f"Error: {failure}", err=True)
        raise click.exceptions.Exit(failure.exit_status)
