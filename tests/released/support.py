"""What the tests and make_fixtures.py share. It imports neither package, so that any release can run it."""

import json
import lzma
import os
import sqlite3
import subprocess
import sys
import sysconfig
import tarfile
from contextlib import closing
from pathlib import Path

HERE = Path(__file__).resolve().parent
FIXTURES = HERE / "fixtures"
RELEASES = ("f33b3f3", "8499124")
"""Their commits. Each has a folder of fixtures."""
ARCHIVE, PROFILE, COPIES = "campaigns.aiida", "profile.tar.xz", "copies"

HOME = "/AIIDA_PATH"
"""Stands for the folder of the profile."""
DATABASE = ".aiida/repository/gnep/database.sqlite"


def run(folder, *command):
    """Runs a command of this installation in ``folder``, which also has its AiiDA profile."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])
    environment = os.environ | {"AIIDA_PATH": str(folder), "PATH": path, "TZ": "UTC", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True, timeout=1800
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def probe(name, folder, *arguments):
    """What a script in probes/ finds, in an interpreter and a profile of its own."""
    run(folder, sys.executable, HERE / "probes" / f"{name}.py", *arguments)
    return json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))


def recorded(release, name):
    """What that script found under the release."""
    return json.loads(lzma.decompress((FIXTURES / release / f"{name}.json.xz").read_bytes()))


def restore_profile(release, moment, folder):
    """As it was during the step of a campaign that ``moment`` names."""
    with tarfile.open(FIXTURES / release / PROFILE) as packed:
        for member in packed:
            target = folder / member.name.removeprefix(f"{moment}/")
            if member.isdir():
                target.mkdir(parents=True, exist_ok=True)
            else:
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(packed.extractfile(member).read())
    config = folder / ".aiida" / "config.json"
    config.write_text(config.read_text().replace(HOME, str(folder)))
    with closing(sqlite3.connect(folder / DATABASE)) as database:
        database.executescript((folder / "database.sql").read_text(encoding="utf-8").replace(HOME, str(folder)))


def losses(old, new, place=""):
    """Where ``new`` lacks or contradicts something of ``old``. It may have more keys, and round differently."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{place}/{key} is gone" for key in old if key not in new]
        return found + [loss for key in old if key in new for loss in losses(old[key], new[key], f"{place}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [
            loss for index, pair in enumerate(zip(old, new, strict=True)) for loss in losses(*pair, f"{place}/{index}")
        ]
    if isinstance(old, float) and isinstance(new, float):
        same = old == new or abs(old - new) <= 1e-9 * abs(old)
    else:
        same = old == new and isinstance(old, bool) == isinstance(new, bool)
    return [] if same else [f"{place} was {old!r:.300} and is {new!r:.300}"]
