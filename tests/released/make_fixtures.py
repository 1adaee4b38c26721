"""Makes the fixtures of one release. Run it with the Python in which that release is installed:

    RELEASE/bin/python tests/released/make_fixtures.py COMMIT CHECKOUT_OF_THE_RELEASE EMPTY_FOLDER [PART ...]

Never run it with a later version, and never to make a test pass: the fixtures are what users of that release have.
"""

import io
import json
import lzma
import os
import re
import runpy
import shutil
import sqlite3
import sys
import tarfile
import zipfile
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from tempfile import mkdtemp

import yaml
from ase.io import write
from support import ARCHIVE, COPIES, FIXTURES, HOME, PROFILE, probe
from tiny_data import crystal, labelled, lay_out

CAMPAIGN = {
    "name": "released campaign",
    "protocol": "fast",
    "data": {"train": "train.xyz", "test": "test.xyz"},
    "reference": {"calculator": "emt", "overrides": {"md": {"steps": 150, "equilibration": 50}}},
    "compute": {"code": "pygnep", "max_concurrent": 3},
    "training": {"seeds": 2, "validation_fraction": 0.25, "epoch": 30, "cutoff": [4.5, 3.5], "n_max": [2, 1]}
    | {"basis_size": [4, 3], "l_max": 2, "neuron": 4},
    "validation": {
        "eos": [{"structure": "cu3au.xyz", "points": 5}],
        "rdf": [
            {"structure": "cu3au.xyz", "temperature": 500, "atoms": 32, "melt_time": 0, "time": 0.3, "frames": 10}
            | {"bin_width": 0.1, "blocks": 2}
        ],
        "stability": {"atoms": 16, "time": 0.1},
    },
}
LOOP = CAMPAIGN | {
    "name": "released loop",
    "reference": CAMPAIGN["reference"]
    | {"max_concurrent": 1, "overrides": CAMPAIGN["reference"]["overrides"] | {"batch_size": 2}},
    "active_learning": {"structures": "cu3au.xyz", "temperatures": [600], "atoms": 8, "time": 0.3, "frames": 15}
    | {"iterations": 2, "labels_per_iteration": 5, "force_tolerance": 0.001},
}
INPUTS = ("train.xyz", "test.xyz", "cu3au.xyz", "campaign.yaml", "loop.yaml")
# The highest that Linux gives out, so that a job which has ended is not taken for some other program.
UNUSED_PID = 4194303


def campaigns(source, work):
    write(work / "train.xyz", [crystal(seed) for seed in range(8)])
    write(work / "test.xyz", [crystal(seed) for seed in (12, 14)])
    write(work / "cu3au.xyz", crystal())
    (work / "campaign.yaml").write_text(yaml.safe_dump(CAMPAIGN))
    (work / "loop.yaml").write_text(yaml.safe_dump(LOOP))
    probe("run_campaigns", work)


def scrubbed_sql(path, work):
    """Without the log, whose records name source files."""
    with closing(sqlite3.connect(path)) as database:
        database.execute("DELETE FROM db_dblog")
        database.execute(
            "UPDATE db_dbnode SET attributes = json_remove(json_set(attributes, '$.job_id', CAST(? - id AS TEXT)),"
            " '$.last_job_info') WHERE attributes ->> 'job_id' IS NOT NULL AND attributes ->> 'sealed' IS NULL",
            [UNUSED_PID],
        )
        text = "\n".join(database.iterdump())
    text = re.sub(r'("job_owner": ?)"[^"]*"', r'\1"user"', text)
    return text.replace(str(work), HOME)


def archive(source, work):
    with zipfile.ZipFile(work / ARCHIVE) as original:
        with closing(sqlite3.connect(":memory:")) as database:
            database.executescript(scrubbed_sql(original.extract("db.sqlite3", work), work))
            database.execute("VACUUM")
            scrubbed = {"db.sqlite3": database.serialize()}
        with zipfile.ZipFile(TARGET / ARCHIVE, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as copy:
            for name in original.namelist():
                copy.writestr(name, scrubbed.get(name) or original.read(name))


def profile(source, work):
    """The repository only grows, so its last state serves every moment."""
    moments = json.loads((work / "run_campaigns.json").read_text())
    paths = [work / name for name in (*INPUTS, ".aiida/config.json")]
    paths += (work / ".aiida/repository/gnep/container").rglob("*")
    paths += (path for moment in moments for path in (work / moment / ".aiida").rglob("*"))
    files = {str(path.relative_to(work)): path.read_bytes() if path.is_file() else None for path in sorted(paths)}
    files |= {name: b"process 1 on localhost" for name in files if "gnep-locks/" in name}
    files[".aiida/config.json"] = files[".aiida/config.json"].replace(bytes(work), HOME.encode())
    for moment in moments:
        files[f"{moment}/database.sql"] = scrubbed_sql(work / moment / "database.sqlite", work).encode()
    with tarfile.open(TARGET / PROFILE, "w:xz", preset=8) as packed:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.type, member.size = (tarfile.DIRTYPE, 0) if content is None else (tarfile.REGTYPE, len(content))
            packed.addfile(member, io.BytesIO(content or b""))


def copies(source, work):
    structures = ("examples/*/Cu3Au.xyz", "examples/sbte/dft/Sb*.xyz")
    for pattern in ("workflows/*.py", "examples/**/*.yaml", "scripts/**/campaign.yaml", *structures):
        for path in source.glob(pattern):
            target = TARGET / COPIES / path.relative_to(source)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)


def record(name, found):
    (TARGET / f"{name}.json.xz").write_bytes(lzma.compress(json.dumps(found, indent=1).encode()))


def answers(source, work):
    record("answers", probe("answers", Path(mkdtemp(dir=work)), TARGET / ARCHIVE))


def inputs(source, work):
    lay_out(TARGET / COPIES, folder := Path(mkdtemp(dir=work)))
    record("inputs", probe("inputs", folder))


def surface(source, work):
    record("surface", probe("surface", Path(mkdtemp(dir=work))))


def manual(source, work):
    """The blocks of each page, as the release's own tests read them. The first release had no such tests."""
    if (reader := source / "tests/docs/pages.py").exists():
        pages = runpy.run_path(str(reader))
        blocks = {pages["name_of"](page): pages["blocks_of"](page) for page in pages["PAGES"]}
        record("manual", {name: [asdict(block) for block in each] for name, each in blocks.items() if each})


def checkpoint(source, work):
    """Of a training that ran out of time."""
    from pygnep import GnepError, train

    folder = Path(mkdtemp(dir=work))
    write(folder / "train.xyz", labelled([crystal(seed) for seed in range(9)]))
    (folder / "gnep.in").write_text("cutoff 4.5 4\nn_max 1 1\nbasis_size 3 2\nl_max 1\nneuron 3\nepoch 30\n")
    train(shutil.copytree(folder, folder / "whole"), device="cpu", threads=1)
    with suppress(GnepError):
        train(folder, device="cpu", threads=1, max_seconds=1e-6)
    (target := TARGET / "training").mkdir(exist_ok=True)
    for name in ("checkpoint.npz", "gnep.in", "loss.out", "train.xyz"):
        shutil.copyfile(folder / name, target / name)
    shutil.copyfile(folder / "whole" / "loss.out", target / "uninterrupted_loss.out")


if __name__ == "__main__":
    TARGET = FIXTURES / sys.argv[1]
    TARGET.mkdir(exist_ok=True)
    checkout, scratch = (Path(folder).resolve() for folder in sys.argv[2:4])
    os.environ["AIIDA_PATH"] = str(scratch)
    for part in (campaigns, archive, profile, copies, answers, inputs, surface, manual, checkpoint):
        if part.__name__ in sys.argv[4:] or not sys.argv[4:]:
            part(checkout, scratch)
