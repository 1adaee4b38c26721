"""Finds or makes the AiiDA profile."""

import shlex
from pathlib import Path

from aiida.manage import get_manager
from aiida.manage.configuration import Profile, create_profile, get_config, load_profile
from aiida.plugins import BrokerFactory

from pygnep.errors import InputError

EMBEDDED_PROFILE = "gnep"
# Each look at a process costs AiiDA several queries, so faster polling would take cores from the jobs.
_PROCESS_POLL_SECONDS = 0.5


def config_folder() -> Path:
    """Returns AiiDA's folder as an absolute path, even if AIIDA_PATH is not one, since the profile stores it."""
    return Path(get_config(create=True).dirpath).absolute()


def load_or_create_profile(name: str | None = None) -> tuple[Profile, bool]:
    """Loads the named or default profile. Returns it, and whether it had to be made."""
    config = get_config(create=True)
    if name is None and not config.profile_names:
        create_profile(
            config,
            name=EMBEDDED_PROFILE,
            email="gnep@localhost",
            storage_backend="core.sqlite_dos",
            storage_config={"filepath": str(config_folder() / "repository" / EMBEDDED_PROFILE)},
            # Needs no service, and lets the profile have a daemon.
            broker_backend="core.zeromq",
            broker_config=BrokerFactory("core.zeromq").get_default_config(),
        )
        config.set_default_profile(EMBEDDED_PROFILE)
        config.set_option("runner.poll.interval", 1, scope=EMBEDDED_PROFILE)
        config.set_option("daemon.timeout", 30, scope=EMBEDDED_PROFILE)
        config.store()
        return load_profile(EMBEDDED_PROFILE), True
    name = name or config.default_profile_name
    if name not in config.profile_names:
        problem = f"AiiDA has no profile '{name}'." if name else "AiiDA has no default profile."
        raise InputError(f"{problem} Give --profile one of: {', '.join(config.profile_names) or '(there are none)'}.")
    return load_profile(name), False


def use_local_runner() -> None:
    """Makes processes run in this interpreter with no broker, and poll quickly whatever the profile's interval is."""
    # Imported late, since the engine takes a second to load and most commands do without it.
    from aiida_gnep.runner import LocalRunner

    manager = get_manager()
    # The old runner goes first, because it closes the event loop that a new one would adopt.
    manager.reset_runner()
    manager.set_runner(LocalRunner(poll_interval=_PROCESS_POLL_SECONDS, persister=manager.get_persister()))


def current_profile() -> Profile:
    profile = get_manager().get_profile()
    if profile is None:
        raise InputError("No AiiDA profile is loaded. Call aiida.load_profile() first, or use `verdi run`.")
    return profile


def command_line(program: str, *words: object) -> str:
    """Returns a ``verdi`` or ``aiida-gnep`` command to paste into a shell, which names the profile if it has to."""
    name = current_profile().name
    option = [] if name == get_config().default_profile_name else ["--profile", name]
    arguments = [*option, *words] if program == "verdi" else [*words, *option]
    return shlex.join([program, *map(str, arguments)])


def has_broker() -> bool:
    return current_profile().process_control_backend is not None
