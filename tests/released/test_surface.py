"""A program that was written against a release still finds every public name, argument, port and flag."""

import tomllib

import pytest

import aiida_gnep
from tests.released.support import HERE, RELEASES, losses, probe, recorded

INNER_STEPS = (
    *("aiida.calculations:gnep.analyse", "aiida.parsers:gnep.analyse"),
    *("aiida.calculations:gnep.checks", "aiida.workflows:gnep.checks.base"),
)


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return probe("surface", tmp_path_factory.mktemp("surface"))


def promises(surface):
    """What was required may become optional."""
    if not isinstance(surface, dict):
        return surface
    return {key: promises(value) for key, value in surface.items() if key != "required"}


def demands(old, new, place=""):
    """What a caller now has to give, and did not have to."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return []
    found = [f"{place} is now required"] if new.get("required") and not old.get("required") else []
    for key, value in new.items():
        # Nobody calls a new function or command yet, nor fills a new optional namespace.
        if key in old or (isinstance(value, dict) and value.get("required")):
            found += demands(old.get(key, {}), value, f"{place}/{key}")
    return found


@pytest.mark.parametrize("release", RELEASES)
def test_signatures_ports_exit_codes_and_flags_are_kept(release, today):
    old = recorded(release, "surface")
    # It took one path, and takes any number.
    old["entry_points"]["console_scripts:pygnep"]["commands"]["inspect"]["arguments"]["0"]["values"] = -1
    # No user's page showed these: an internal module, the inner steps, and their hidden command.
    old["public"].pop("pygnep.inspection", None)
    old["entry_points"]["console_scripts:pygnep"]["commands"].pop("analyse", None)
    for name in INNER_STEPS:
        old["entry_points"].pop(name, None)
    assert losses(promises(old), today) + demands(old, today) == []


def test_the_version_is_the_same_everywhere():
    """Unfinished campaigns of another release are told by it alone."""
    root = HERE.parents[1]
    assert tomllib.loads((root / "pyproject.toml").read_text())["project"]["version"] == aiida_gnep.__version__
    assert (root / "CHANGELOG.md").read_text().split("\n## ")[1].split()[0] == aiida_gnep.__version__


def test_the_comparison_allows_additions_and_nothing_else():
    old = {"train": {"folder": {"required": True, "position": 0}, "seed": {"default": 1}}}
    new = {
        "train": {"folder": {"position": 0}, "seed": {"default": 1}, "device": {"default": "cpu"}},
        "fit": old["train"],
    }
    assert losses(promises(old), new) + demands(old, new) == []
    new = {"train": {"folder": {"position": 1}, "device": {"required": True}}}
    assert losses(promises(old), new) + demands(old, new) == [
        "/train/seed is gone",
        "/train/folder/position was 0 and is 1",
        "/train/device is now required",
    ]
