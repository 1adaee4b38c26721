"""What the commands share."""

import click

profile_option = click.option(
    "-p", "--profile", metavar="NAME", help="AiiDA profile. By default the default one, which is made if there is none."
)


def open_profile(name: str | None) -> None:
    from aiida_gnep.profile import config_folder, load_or_create_profile

    profile, created = load_or_create_profile(name)
    if created:
        click.echo(f"Made the AiiDA profile '{profile.name}' in {config_folder()}", err=True)
