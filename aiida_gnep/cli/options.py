"""What the commands share."""

import click

profile_option = click.option(
    "-p", "--profile", metavar="NAME", help="AiiDA profile. By default the default one, which is made if there is none."
)


def open_profile(name: str | None) -> None:
    from aiida.manage.configuration import get_config

    from aiida_gnep.profile import load_or_create_profile

    profile, created = load_or_create_profile(name)
    if created:
        click.echo(f"Made the AiiDA profile '{profile.name}' in {get_config().dirpath}", err=True)
