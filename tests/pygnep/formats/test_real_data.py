"""Real outputs and published data sets, against the values printed in them and against ASE's readers."""

import re
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import units

from pygnep.formats.cp2k.output import parse_output
from pygnep.formats.extxyz.files import iter_extxyz
from pygnep.formats.levels import is_refinement
from pygnep.formats.readers import read_frames, read_source
from pygnep.inspection.summary import inspect_frames
from pygnep.inspection.virials import virial_correlation
from tests.pygnep.formats.samples import SIX, assert_same_frames, ml_ab, refusal

VASP = (1, 1, 0.1 * units.GPa)
CP2K = (units.Hartree, units.Hartree / units.Bohr, units.GPa)
CP2K_BAR = (*CP2K[:2], units.bar)
UPPER = np.triu_indices(3)


def tabulated(shared_data, row):
    """Energy, first force and stress (xx yy zz xy yz zx) in the row of the folder's README that starts with ``row``."""
    lines = (shared_data / "dft" / "README.md").read_text().splitlines()
    cells = next(line for line in lines if line.startswith(f"| {row}")).split("|")[-4:-1]
    return [[float(word) for word in re.findall(r"-?\d+\.\d+", cell)] for cell in cells]


@pytest.mark.parametrize(
    ("source", "row", "index", "count", "scales"),
    [
        *((f"vasp6_single_point/{name}", "`vasp6_single_point`", 0, 1, VASP) for name in ("vasprun.xml", "OUTCAR")),
        *((f"vasp5_relax_5steps/{name}", "`vasp5_relax_5steps`", 0, 5, VASP) for name in ("vasprun.xml", "OUTCAR")),
        *((f"vasp5_relax_5steps/{name}", "same, step 5", 4, 5, VASP) for name in ("vasprun.xml", "OUTCAR")),
        ("cp2k2023_sb4te6_dzvp350/aiida.out", "`cp2k2023_sb4te6_dzvp350`", 0, 1, CP2K),
        ("cp2k2023_sb2te3_szv150_k3", "`cp2k2023_sb2te3_szv150_k3`", 0, 1, CP2K),
        ("cp2k2023_si8_md", "`cp2k2023_si8_md`", 0, 6, CP2K_BAR),
        ("cp2k2025_md/cp2k.out", "`cp2k2025_md`", 0, 1, CP2K_BAR),
    ],
)
def test_tabulated_values(shared_data, source, row, index, count, scales):
    frames = read_frames(shared_data / "dft" / source)
    energies, force, stress = tabulated(shared_data, row)
    frame = frames[index]
    assert len(frames) == count
    assert frame.energy / scales[0] == pytest.approx(energies[0], rel=2e-8)
    np.testing.assert_allclose(frame.forces[0] / scales[1], force, rtol=1e-7, atol=1e-6 if scales is VASP else 1e-8)
    if "si8_md" in source:
        # Its only stress includes the kinetic term.
        assert frame.virial is None
        assert frames[-1].energy / scales[0] == pytest.approx(energies[1], rel=2e-8)
    else:
        rounding = {VASP: 1e-4, CP2K: 1e-6, CP2K_BAR: 1e-3}[scales]
        np.testing.assert_allclose(frame.virial[SIX] / frame.volume / scales[2], stress, rtol=1e-7, atol=rounding)


@pytest.mark.parametrize("folder", ["vasp6_single_point", "vasp5_relax_5steps"])
def test_both_files_of_a_real_run_state_one_plain_level_and_are_read_once(shared_data, folder):
    whole, xml, outcar = (read_source(shared_data / "dft" / folder / name) for name in (".", "vasprun.xml", "OUTCAR"))
    assert list(xml.levels.values()) == list(outcar.levels.values())
    assert not any(map(is_refinement, whole.level_of_theory()))
    assert_same_frames(whole.frames, xml.frames, tolerance=0)
    assert not whole.remarks() + outcar.remarks()


def test_ml_ab_with_the_kb_line_of_a_real_outcar_has_ases_stress(shared_data, tmp_path):
    path = shared_data / "dft/vasp5_relax_5steps/OUTCAR"
    printed = next(line for line in path.read_text().splitlines() if "in kB" in line).split()[2:]
    text = ml_ab(read_frames(path)[:1]).partition("XX YY ZZ")[0]
    text += "XX YY ZZ\n-----\n{} {} {}\n-----\nXY YZ ZX\n-----\n{} {} {}\n".format(*printed)
    (tmp_path / "ML_AB").write_text(text)
    (frame,) = read_frames(tmp_path / "ML_AB")
    np.testing.assert_allclose(-frame.virial / frame.volume, ase.io.read(path, 0).get_stress(voigt=False), rtol=1e-6)


def test_every_evaluation_of_the_2025_log_is_parsed(shared_data):
    with (shared_data / "dft/cp2k2025_md/cp2k.out").open() as lines:
        (run,) = parse_output(lines, "cp2k.out")
    assert [(e.problem, e.forces.shape, e.pressure.shape) for e in run.evaluations] == [(None, (192, 3), (3, 3))] * 3
    assert run.evaluations[-1].energy / units.Hartree == pytest.approx(
        tabulated(shared_data, "`cp2k2025")[0][1], rel=2e-8
    )


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("vasp5_scf_unconverged/vasprun.xml", "did not converge in NELM = 8"),
        ("vasp5_scf_unconverged/OUTCAR", "did not converge in NELM = 8"),
        ("vasp5_truncated/vasprun.xml", "truncated"),
        ("vasp5_truncated/OUTCAR", "truncated"),
        ("cp2k2023_scf_unconverged/aiida.out", "did not converge"),
        ("cp2k2023_walltime/aiida.out", "WALLTIME"),
        ("cp2k2023_abort/aiida.out", "CP2K aborted: The requested basis set <XXX-MOLOPT-SR-GTH> for element <Sb> was"),
    ],
)
def test_failed_runs_are_rejected_with_their_reason(shared_data, source, cause):
    assert cause in refusal(read_frames, shared_data / "dft" / source)


@pytest.mark.parametrize("folder", ["vasp6_single_point", "vasp5_relax_5steps"])
@pytest.mark.parametrize("name", ["vasprun.xml", "OUTCAR"])
def test_vasp_agrees_with_ase(shared_data, folder, name):
    path = shared_data / "dft" / folder / name
    for frame, atoms in zip(read_frames(path), ase.io.read(path, ":"), strict=True):
        assert frame.symbols == atoms.get_chemical_symbols()
        assert frame.energy == pytest.approx(atoms.get_potential_energy(force_consistent=True), abs=1e-9)
        np.testing.assert_allclose(frame.positions, atoms.positions, atol=1e-9)
        np.testing.assert_allclose(frame.forces, atoms.get_forces(apply_constraint=False), atol=1e-9)
        np.testing.assert_allclose(frame.virial[UPPER], -frame.volume * atoms.get_stress(voigt=False)[UPPER], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("si-mlearn", [214, 13233, 25, 1525]),
        ("si-gap18-diamond", [392, 37448, 97, 9308]),
        ("gete", [254, 38443, 63, 8528]),
        ("mosi2n4", [308, 3143, 827, 30632]),
        ("cspbi3", [288, 19765, 72, 4870]),
        ("carbon", [360, 22759, 90, 5578]),
    ],
)
def test_every_set_loads_and_its_virials_agree_with_its_forces(shared_data, name, sizes):
    train, test = (read_frames(shared_data / "sets" / name / file) for file in ("train.xyz", "test.xyz"))
    assert [len(train), sum(map(len, train)), len(test), sum(map(len, test))] == sizes
    assert all(label is not None for frame in train + test for label in (frame.energy, frame.forces, frame.virial))
    assert virial_correlation(train) > 0.7


def test_real_faults_are_found(shared_data):
    train, test = (read_frames(shared_data / "sets/si-mlearn" / file) for file in ("train.xyz", "test.xyz"))
    report = inspect_frames([replace(frame, virial=-frame.virial) for frame in train], test)
    assert report["shared_with_test"] == 3
    assert "stress_sign" in {warning["kind"] for warning in report["warnings"]}


def test_no_gpumd_dump_passes_for_reference_data(shared_data):
    dumps = [path for path in shared_data.glob("gpumd*/**/*.xyz") if "Time=" in path.read_text()[:200]]
    assert len(dumps) > 10
    for path in dumps:
        with path.open() as stream:
            frame = next(iter_extxyz(stream, path.name))
        assert (frame.energy, frame.forces, frame.virial) == (None, None, None)
