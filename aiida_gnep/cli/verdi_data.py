"""Defines ``verdi data gnep.dataset`` and ``verdi data gnep.potential``."""

from pathlib import Path
from typing import Any

import click
from aiida.cmdline.params import arguments, options, types
from aiida.cmdline.utils import decorators, echo

from aiida_gnep.cli.wording import say
from pygnep.errors import GnepError
from pygnep.wording import table


def _group(kind: str, file_format: str, title: str) -> click.Group:
    group = click.Group(f"gnep.{kind}", help=f"List, show and export the {kind}s of aiida-gnep.")
    datum = arguments.DATUM(type=types.DataParamType(sub_classes=(f"aiida.data:gnep.{kind}",)))

    @group.command("list", help=f"List the {kind}s, oldest first.")
    @decorators.with_dbenv()
    def list_() -> None:
        from aiida import orm
        from aiida.plugins import DataFactory

        query = orm.QueryBuilder().append(DataFactory(f"gnep.{kind}"), tag="node").order_by({"node": "ctime"})
        rows = [(node.pk, node.uuid[:8], node.get_description(), node.label) for node in query.all(flat=True)]
        for line in table([("PK", "UUID", "Content", "Label"), *rows]):
            say(line)

    @group.command("show", help=f"Describe a {kind} and its provenance.")
    @datum
    @decorators.with_dbenv()
    def show(datum: Any) -> None:
        from aiida_gnep.cli.query_text import lines_of
        from aiida_gnep.queries import describe

        for line in lines_of(describe(datum)):
            say(line)

    @group.command("export", help=f"Write a {kind} as {title}.")
    @datum
    @click.option("-o", "--output", type=click.Path(path_type=Path), help="The file. By default it is printed.")
    @options.FORCE(help="Overwrite the file if it exists.")
    @decorators.with_dbenv()
    def export(datum: Any, output: Path | None, force: bool) -> None:
        from pygnep.formats.text import write_text

        if output and output.exists() and not force:
            echo.echo_critical(f"{output} exists. Choose another name, or add --force.")
        try:
            text = getattr(datum, f"_prepare_{file_format}")()[0].decode()
            write_text(output, text) if output else click.echo(text, nl=False)
        except (GnepError, OSError) as error:
            echo.echo_critical(str(error))

    return group


dataset = _group("dataset", "xyz", "extended XYZ")
potential = _group("potential", "txt", "a nep.txt")
