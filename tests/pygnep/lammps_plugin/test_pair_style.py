"""``pair_style nep`` in a real LAMMPS. These tests share one file so that the plugin is compiled once."""

import gzip
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.lj import LennardJones
from calorine.nep import get_potential_forces_and_virials
from click.testing import CliRunner

from pygnep.backends.predict import predict
from pygnep.cli import main
from pygnep.errors import InputError
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.formats.readers import read_frames
from pygnep.frames import Frame
from pygnep.model import ELEMENTS, MANY_BODY_TERMS, Zbl
from tests.builders import random_frame, random_model
from tests.pygnep.lammps_plugin.support import BIN, Session, upright

TOLERANCE = {"single": 2e-5, "double": 1e-6}
"""These are shares of the largest value. calorine rounds some of its constants to single precision."""
SILICA = ["Si", "O"]
MANY = list(ELEMENTS[10:30])  # more types than a vector has lanes


@pytest.fixture(scope="session")
def plugin(tmp_path_factory):
    out = tmp_path_factory.mktemp("plugin") / "a new folder"
    result = CliRunner().invoke(main, ["lammps-plugin", "--lmp", str(BIN / "lmp"), "--out", str(out)])
    assert result.exit_code == 0, result.output
    return Path(result.output.splitlines()[-1])


@pytest.fixture
def lammps(plugin, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Session(plugin, tmp_path)


def save(model):
    Path("nep.txt").write_text(format_nep(model))


def nep(types, precision=""):
    return f"pair_style nep {precision}\npair_coeff * * nep.txt {' '.join(types)}\n"


def structure(elements, atoms=24, seed=1):
    return upright(random_frame(elements, seed, atoms=atoms))


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def assert_as_calorine(result, precision):
    energies, forces, virials = get_potential_forces_and_virials(result.atoms, "nep.txt")
    virials, tolerance = virials.reshape(-1, 3, 3), TOLERANCE[precision]
    assert_close(result.energy, energies.sum(), tolerance)
    assert_close(result.energies, energies, tolerance)
    assert_close(result.forces, forces, tolerance)
    assert_close(result.virial, virials.sum(axis=0), tolerance)
    assert_close(result.centroid_virials, virials, tolerance)
    assert_close(result.virials, (virials + virials.transpose(0, 2, 1)) / 2, tolerance)


def assert_as_python(result, path="nep.txt"):
    (expected,) = predict(read_nep(path), [Frame.from_atoms(result.atoms)], device="cpu", precision="float64")
    assert result.energy == pytest.approx(expected.energy, rel=1e-12)
    assert_close(result.forces, expected.forces, 1e-10)
    assert_close(result.virial, expected.virial, 1e-10)


def test_the_command_ends_with_the_path_and_leaves_nothing_else(plugin):
    assert plugin.is_absolute()
    assert [path.name for path in plugin.parent.iterdir()] == ["nepplugin.so"]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize(
    ("elements", "zbl"), [(["Si"], None), (SILICA, Zbl(1.2, 2.4)), (MANY, None)], ids=["one", "zbl", "many"]
)
def test_a_triclinic_cell_is_as_in_calorine(lammps, elements, zbl, precision, ranks):
    save(random_model(elements, 1, many_body=("222", "1111"), zbl=zbl))
    atoms, types = structure(elements, atoms=40), elements[::-1]
    result = lammps.measure(atoms, types, nep(types, precision), ranks=ranks)
    assert result.atoms.symbols.formula == atoms.symbols.formula
    assert_as_calorine(result, precision)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_cell_smaller_than_the_cutoff(lammps, ranks):
    save(random_model(SILICA, 1))
    assert_as_calorine(lammps.measure(structure(SILICA, atoms=2), SILICA, nep(SILICA), ranks=ranks), "double")


def test_a_rank_without_atoms_and_an_atom_without_neighbours(lammps):
    save(random_model(SILICA, 1))
    atoms = Atoms("SiO2Si", [(20, 5, 5), (21.5, 5, 5), (20, 6.5, 5.5), (35, 5, 5)], cell=[120, 12, 12], pbc=True)
    commands = nep(SILICA) + "fix move all nve"
    result = lammps.measure(atoms, SILICA, commands, run="run 3", ranks=2, before="processors 2 1 1")
    assert_as_calorine(result, "single")


def test_single_precision_holds_far_from_the_origin(lammps):
    save(random_model(SILICA, 1))
    atoms = structure(SILICA)
    atoms.set_cell([60_000, 30, 30])
    atoms.translate([50_000, 10, 10])
    result = lammps.measure(atoms, SILICA, nep(SILICA, "single") + "fix move all nve", run="run 5")
    result.atoms.set_cell([30, 30, 30])
    result.atoms.center()
    assert_as_calorine(result, "single")


def test_types_may_share_an_element_and_leave_others_out(lammps):
    flexible = Zbl(0, 0, table=tuple(np.concatenate([zbl_row(pair) for pair in range(10)])))
    save(random_model(["C", "O", "Ge", "Si"], 1, zbl=flexible))
    result = lammps.measure(structure(["Si", "O", "He"]), ["Si", "O", "He"], nep(["Si", "O", "si"]))
    result.atoms.symbols[result.atoms.symbols == "He"] = "Si"
    assert_as_calorine(result, "double")


@pytest.mark.parametrize(("style", "ranks"), [("hybrid", 1), ("hybrid", 2), ("hybrid/overlay", 2)])
def test_hybrid_styles_add_up(lammps, style, ranks):
    save(random_model(SILICA, 1))
    types, pairs = ["Si", "Ar", "O"], ["* *"] if style == "hybrid/overlay" else ["1 2", "2 2", "2 3"]
    commands = f"pair_style {style} nep lj/cut 8\npair_modify shift yes\npair_coeff * * nep nep.txt Si NULL O\n"
    commands += "".join(f"pair_coeff {pair} lj/cut 0.02 1.4\n" for pair in pairs)
    result = lammps.measure(structure(types), types, commands, ranks=ranks)

    def lennard_jones(chosen):
        part = result.atoms[chosen]
        part.calc = LennardJones(epsilon=0.02, sigma=1.4, rc=8)
        return part.get_potential_energies(), part.get_forces(), -part.get_stresses(voigt=False) * part.get_volume()

    silica = ~(result.atoms.symbols == "Ar")
    energies, forces, virials = expected = lennard_jones(slice(None))
    if style == "hybrid":
        for total, part in zip(expected, lennard_jones(silica), strict=True):
            total[silica] -= part
    for total, part in zip(expected, get_potential_forces_and_virials(result.atoms[silica], "nep.txt"), strict=True):
        total[silica] += part.reshape(total[silica].shape)
    assert_close(result.energies, energies, 1e-6)
    assert_close(result.forces, forces, 1e-6)
    assert_close(result.virial, virials.sum(axis=0), 1e-6)
    assert_close(result.centroid_virials, virials, 1e-6)


def test_the_heat_flux_is_the_rate_at_which_the_centre_of_energy_moves(lammps):
    save(random_model(SILICA, 1, zbl=Zbl(1, 2)))
    atoms = structure(SILICA, atoms=10)
    atoms.set_cell([30, 30, 30])
    atoms.center()
    commands = """
        velocity all create 3000 1
        timestep 1e-6
        compute kinetic all ke/atom
        compute potential all pe/atom
        compute stress all centroid/stress/atom NULL virial
        compute flux all heat/flux kinetic potential stress
        variable mx atom x*(c_kinetic+c_potential)
        variable my atom y*(c_kinetic+c_potential)
        variable mz atom z*(c_kinetic+c_potential)
        compute moment all reduce sum v_mx v_my v_mz
        fix move all nve
        fix table all ave/time 1 1 1 c_moment[*] c_flux[*] file flux.txt format " %.17g"
        run 2
    """
    lammps.run(atoms, SILICA, nep(SILICA, "double") + commands)
    table = np.loadtxt("flux.txt")
    assert_close(table[1, 4:7], (table[2, 1:4] - table[0, 1:4]) / 2e-6, 1e-5)


@pytest.mark.parametrize("ranks", [1, 2])
def test_nve_conserves_energy(lammps, ranks):
    save(random_model(SILICA, 1, zbl=Zbl(1.2, 2.4)))
    atoms = bulk("Si", cubic=True) * 2
    atoms.symbols[::2] = "O"
    commands = """
        velocity all create 3000 1
        timestep 0.0005
        fix move all nve
        compute travel all msd
        variable total equal etotal
        fix table all ave/time 10 1 10 v_total c_thermo_pe c_travel[4] file energy.txt format " %.17g"
        run 400
    """
    lammps.run(atoms, SILICA, nep(SILICA) + commands, ranks=ranks)
    _, total, potential, travel = np.loadtxt("energy.txt").T
    assert travel[-1] > 1.5**2, "the atoms must go far enough for new neighbour lists"
    assert np.ptp(total) < 1e-3 * np.ptp(potential)


@pytest.mark.parametrize("skin", [0.3, 4])
def test_forces_stay_right_while_atoms_and_cell_move(lammps, skin):
    save(random_model(SILICA, 1, zbl=Zbl(1.2, 2.4)))
    commands = f"""
        neighbor {skin} bin
        velocity all create 5000 1
        fix move all nve
        fix squeeze all deform 3 x scale 0.9 xy delta 1  # not in the last step, since it acts after the forces
    """
    result = lammps.measure(structure(SILICA, atoms=40), SILICA, nep(SILICA) + commands, run="run 100")
    assert_as_calorine(result, "single")


def test_monte_carlo_may_swap_types_between_two_neighbour_lists(lammps):
    save(random_model(SILICA, 1))
    atoms = structure(SILICA)
    commands = "fix swap all atom/swap 1 5 1 1e6 ke no types 1 2"
    result = lammps.measure(atoms, SILICA, nep(SILICA) + commands, run="run 3")
    assert list(result.atoms.symbols) != list(atoms.symbols)
    assert_as_calorine(result, "single")


def test_a_second_pair_coeff_replaces_the_first(lammps):
    save(random_model(SILICA, 1))
    Path("first.txt").write_text(format_nep(random_model(["C"], 2, cutoff=(3, 3))))
    commands = "pair_style nep\npair_coeff * * first.txt C C\nrun 0\npair_coeff * * nep.txt Si O"
    assert_as_python(lammps.measure(structure(SILICA), SILICA, commands))


@pytest.mark.parametrize(
    ("commands", "run"),
    [
        ("fix move all nve\nrun 3\nunfix move", "minimize 0 0 3 10"),
        ("fix move all nve\nfix differences all numdiff 2 1e-6", "run 2"),
    ],
    ids=["minimize", "numdiff"],
)
def test_what_needs_double_precision_gets_it(lammps, commands, run):
    save(random_model(SILICA, 1))
    atoms = structure(SILICA, atoms=8)
    assert_as_python(lammps.measure(atoms, SILICA, nep(SILICA) + commands, run=run, before="atom_modify map yes"))


def zbl_row(pair):
    return np.array([0.8, 2, 0.2, 3, 0.5, 0.9, 0.28, 0.4, 0.03, 0.2]) * (1 + 0.04 * pair)


def text_of(**architecture):
    return format_nep(random_model(["C", "O", "Si"], 1, **architecture))


def with_line(text, keyword, line):
    return re.sub(rf"^{keyword}.*", line, text, count=1, flags=re.MULTILINE)


def of_version(tag, network_numbers):
    """Returns a file with 4 descriptors and 3 neurons, whose networks take 18 numbers each without a bias."""
    header = f"{tag} 3 C O Si\ncutoff 5 4 90 50\nn_max 1 0\nbasis_size 1 1\nl_max 2 0 0\nANN 3 0\n"
    numbers = np.random.default_rng(1).normal(0, 0.4, network_numbers + 1 + 36 + 18 + 4)
    return header + "".join(f"{number:.7e}\n" for number in numbers)


def with_huge_energies():
    model = random_model(["C", "O", "Si"], 1)
    return format_nep(replace(model, offsets=np.array([-3.5, -180123.987654321, -7874.123456789])))


VARIANTS = {
    "nep3": lambda: of_version("nep3", 18),
    "nep4": lambda: of_version("nep4", 54),
    "nep5": lambda: of_version("nep5", 57),
    "all terms": lambda: text_of(many_body=MANY_BODY_TERMS),
    "some terms": lambda: text_of(many_body=("1111", "233"), l_max=8),
    "no angles": lambda: with_line(text_of(l_max=0), "l_max", "l_max 0"),
    "own cutoffs": lambda: text_of(cutoff_radial=(4, 5, 6), cutoff_angular=(4, 2, 2.4), zbl=Zbl(1.5, 3)),
    "no counts": lambda: with_line(text_of(), "cutoff", "cutoff 5 4"),
    "typewise zbl": lambda: text_of(zbl=Zbl(1, 2.4, 0.9)),
    "old typewise zbl": lambda: with_line(text_of(zbl=Zbl(1, 2.4)), "cutoff", "cutoff 5 4 90 50 -1 -1 0.9"),
    "flexible zbl": lambda: text_of(zbl=Zbl(0, 0, table=tuple(np.concatenate([zbl_row(pair) for pair in range(6)])))),
    "windows": lambda: "\ufeff" + text_of().replace("e-0", "D-0").replace("\n", " \r\n\r\n") + "\x1a",
    "typed": lambda: text_of().upper().replace(" ", "\t").replace("\n", "\r").rstrip(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_kind_of_file_is_read_as_in_python(lammps, variant):
    Path("nep.txt").write_bytes(VARIANTS[variant]().encode())
    assert_as_python(lammps.measure(structure(SILICA), SILICA, nep(SILICA)))


def test_single_precision_keeps_huge_energies_of_the_elements(lammps):
    Path("nep.txt").write_text(with_huge_energies())
    result = lammps.measure(structure(SILICA), SILICA, nep(SILICA, "single"))
    assert result.energies == pytest.approx(get_potential_forces_and_virials(result.atoms, "nep.txt")[0], abs=1e-5)


@pytest.mark.parametrize("name", ["gpumd/pbte_nep3/nep.txt", "gpumd/crconi_zbl/nep_CrCoNi.txt"])
def test_files_of_gpumd(lammps, shared_data, name):
    Path("nep.txt").symlink_to(shared_data / name)
    types = list(read_nep("nep.txt").architecture.elements)
    assert_as_python(lammps.measure(structure(types), types, nep(types)))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "the file ends inside its header. Copy"),
        (lambda text: text[: text.rindex("\n", 0, 2000) + 1], r"calls for \d+ numbers, but \d+ follow. Copy"),
        (lambda text: text[:-5], "truncated within the number"),
        (lambda text: text + "nan\n", "'nan' is not a usable number"),
        (lambda text: text.replace(".", ","), "line 7: .* is not a usable number"),
        (lambda text: text.replace("nep4", "nep4_dipole"), "line 1: 'nep4_dipole' is not a supported kind"),
        (lambda text: with_line(text, "cutoff", "cutoff 5 4 50 50 2.5 2 0"), "line 2: the typewise cutoff factors"),
        (lambda text: with_line(text, "n_max", "n_max 999999 999999"), "the header calls for"),
        (lambda text: with_line(text, "l_max", "l_max 4 0 0 0 1"), "line 5: .*the term 1122"),
        (lambda text: with_line(text, "l_max", "l_max 1 2 0"), "the term 222 needs"),
        (lambda text: with_line(text, "ANN", "ANN 7 20"), "line 6: a second hidden layer"),
    ],
)
def test_a_file_that_python_refuses_is_refused(lammps, damage, message):
    Path("nep.txt").write_text(damage(text_of()))
    with pytest.raises(InputError):
        read_nep("nep.txt")
    assert re.search(f"nep.txt.*{message}", lammps.error(structure(SILICA), SILICA, nep(SILICA)))


def test_a_compressed_file_is_refused_on_every_rank(lammps):
    Path("nep.txt").write_bytes(gzip.compress(text_of().encode()))
    assert "Decompress it, or save it as UTF-8" in lammps.error(structure(SILICA), SILICA, nep(SILICA), ranks=2)


@pytest.mark.parametrize(
    ("before", "commands", "message"),
    [
        ("units real", nep(SILICA), "the units are 'real'. Start the input with 'units metal'"),
        ("newton off", nep(SILICA), "Write 'newton on'"),
        ("", nep(["Si", "Ga"]), "nep.txt has no Ga; it is for C O Si. Name one of those"),
        ("", nep(["Si"]), "an element or NULL for each atom type. There are 2"),
        ("", nep(["Si", "NULL"]), "type 2 is NULL. Name its element, or give it another style of pair_style hybrid"),
        ("", nep(SILICA).replace("nep.txt", "absent.txt"), "absent.txt cannot be read as a nep.txt. Check the path"),
        ("", nep(SILICA).replace("nep.txt", "."), ". cannot be read as a nep.txt"),
        ("", "pair_style nep nep.txt\n", "The file goes into 'pair_coeff * * nep.txt'"),
        ("", nep(SILICA) + "create_atoms 1 single 3 3 3\n" * 2, "two atoms are at the same place. Remove one"),
    ],
)
def test_a_mistake_in_the_input_names_its_fix(lammps, before, commands, message):
    Path("nep.txt").write_text(text_of())
    assert message in lammps.error(structure(SILICA), SILICA, commands + "run 0", before=before)


def test_the_inputs_of_pygnep_md_run_as_our_engine_does(plugin, emt_potential, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    crystal = bulk("Cu", a=3.72, cubic=True)
    crystal.symbols[0] = "Au"
    crystal.rotate(20, "x", rotate_cell=True)
    crystal.write("crystal.xyz")
    options = "--atoms 250 --pressure 5 --temperature 600:300 --time 2 --temperature 300 --time 6"
    options += " --frame-interval 100 --threads 1 -o"
    for ending in ("ours", "theirs --inputs-for lammps"):
        result = CliRunner().invoke(main, ["md", str(emt_potential), *f"crystal.xyz {options} {ending}".split()])
        assert result.exit_code == 0, result.output
    Path("theirs", plugin.name).symlink_to(plugin)
    command = [BIN / "lmp", "-in", "lammps.in"]
    subprocess.run(command, cwd="theirs", check=True, capture_output=True, stdin=subprocess.DEVNULL, timeout=600)
    ours, theirs = read_frames("ours/trajectory.xyz"), read_frames("theirs/trajectory.dump")
    assert len(ours) == len(theirs) and ours[0].symbols == theirs[0].symbols
    # Over seeds, the two means differ by 0.04 +- 0.05 %. Without the ramp or the pressure, they would by over 1 %.
    volumes = [np.mean([frame.volume for frame in frames[-50:]]) for frames in (ours, theirs)]
    assert volumes[0] == pytest.approx(volumes[1], rel=0.005)
