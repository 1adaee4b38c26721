"""Errors of fits to the VASP supercells of the examples of phonopy and phono3py, whose atoms are nearly at rest."""

import tarfile
import tempfile
from pathlib import Path

from common import fit, median_errors, parser

from pygnep import read_frames, write_extxyz
from pygnep.training.phonon_data import rms_force

KEYWORDS = ({}, {"cutoff": [6.5, 5.5]}, {"architecture": "auto"})


def report(archive: Path, scratch: Path, device: str) -> None:
    with tarfile.open(archive) as packed:
        packed.extractall(scratch, filter="data")
    frames = [frame for path in sorted(scratch.rglob("vasprun*.xml*")) if path.is_file() for frame in read_frames(path)]
    write_extxyz(scratch / "train.xyz", [frame for index, frame in enumerate(frames) if index % 5 != 3])
    write_extxyz(scratch / "test.xyz", frames[3::5])
    print(f"{archive.parent.name}: {len(frames)} frames, RMS force {1e3 * rms_force(frames):.1f} meV/A")
    for keywords in KEYWORDS:
        result = fit(scratch, keywords, device)
        errors = " / ".join(f"{error:.3f}" for error in median_errors([result]))
        print(f"  {keywords}: {errors}, {result['cpu_seconds']:.0f} CPU s", flush=True)


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    for found in sorted(arguments.sets.glob("*/vasprun_xmls.tar.*")):
        with tempfile.TemporaryDirectory() as name:
            report(found, Path(name), arguments.device)
