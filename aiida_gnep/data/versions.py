"""Guards against nodes written by a later release, which may arrive in an archive."""

from aiida import orm

from pygnep.errors import InputError


def check_format_version(node: orm.Data, supported: int) -> None:
    found = node.base.attributes.get("format_version")
    if found > supported:
        raise InputError(
            f"{type(node).__name__} {node.uuid} has format version {found}, and this release reads up to version "
            f"{supported}. Upgrade aiida-gnep."
        )
