"""The VASP engine through aiida-vasp's own work chain. VASP is not run: a script replays output that it wrote."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
from aiida import orm
from aiida.plugins import DataFactory
from aiida_vasp.parsers.content_parsers.incar import IncarParser
from aiida_vasp.parsers.content_parsers.poscar import PoscarParser
from ase import units
from ase.build import bulk

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.labelling.automatic import check_structures
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.workflows.label import LabelWorkChain
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.starting import Recipe, starting_structures
from tests.aiida_gnep.labelling.support import engine, jobs_of, label, nickel_oxide
from tests.aiida_gnep.operations.support import (
    Gate,
    check_that_repeated_steps_start_nothing,
    check_that_sealed_processes_give_up_their_label,
)

FAMILY = {"potential_family": "stubs", "potential_mapping": {"ti": "Ti"}, "refine": []}
POTCAR = """PAW_PBE {0} 01Jan2000
4.0
parameters from PSCTR are:
   VRHFIN ={0}: s p
   LEXCH  = PE
   TITEL  = PAW_PBE {0} 01Jan2000
   POMASS =   1.000; ZVAL   =    4.000    mass and valenz
END of PSCTR-controll parameters
End of Dataset
"""


@pytest.fixture(scope="module", autouse=True)
def potcars(local_computer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("potcars")
    for element in ("Ti", "O", "Si"):
        (folder / element).mkdir()
        (folder / element / "POTCAR").write_text(POTCAR.format(element))
    DataFactory("vasp.potcar").upload_potcar_family(folder, "stubs", "Headers only")


@pytest.fixture(scope="module")
def replay(script_code, shared_data):
    def make(case):
        folder = shared_data / "dft" / case
        code = script_code(f"cp {folder}/vasprun.xml {folder}/OUTCAR .; cp POSCAR CONTCAR; echo replayed")
        return code, Frame.from_atoms(ase.io.read(folder / "vasprun.xml", 0))

    return make


def written(job, name):
    return job.base.repository.get_object_content(name)


def incar_of(job):
    return dict(line.split(" = ") for line in written(job, "INCAR").splitlines() if line)


def test_the_paper_protocol_writes_the_papers_incar_and_kpoints(script_code):
    atoms = bulk("Si", cubic=True).repeat((1, 1, 2))
    atoms.symbols[1::2] = "O"
    node = label(script_code("exit 1"), [Frame.from_atoms(atoms)], "vasp", "paper", FAMILY)
    job = jobs_of(node)[0]
    assert incar_of(job) == {
        "GGA": "PE",
        "IVDW": "11",
        "ENCUT": "600",
        "EDIFF": "1e-08",
        "PREC": "Accurate",
        "LREAL": ".FALSE.",
        "LASPH": ".TRUE.",
        "ISMEAR": "0",
        "SIGMA": "0.05",
        "ALGO": "Normal",
        "NELM": "120",
        "LWAVE": ".FALSE.",
        "LCHARG": ".FALSE.",
        "NSW": "0",
        "IBRION": "-1",
        "ISIF": "2",
    }
    # 1 / (0.02 x 5.43) is 9.2, and 4.6 along the doubled axis.
    assert written(job, "KPOINTS").split("\n", 1)[1].split()[:5] == ["0", "Gamma", "10", "10", "5"]
    assert [line.split() for line in written(job, "POSCAR").splitlines()[5:7]] == [["Si", "O"], ["8", "8"]]
    assert "dataset" not in node.outputs


def test_replayed_labels_come_back_in_the_given_order_and_our_units(replay):
    code, real = replay("vasp6_single_point")
    order = np.array([4, 7, 2, 0, 3, 6, 1, 5])
    shuffled = replace(real, numbers=real.numbers[order], positions=real.positions[order])
    node = label(code, [shuffled], "vasp", overrides=FAMILY)
    assert node.is_finished_ok, node.exit_message
    (frame,) = node.outputs.dataset.get_frames()
    assert frame.symbols == shuffled.symbols
    # As OUTCAR prints them: the free energy, the force on its first atom, and the stress in kbar.
    assert frame.energy == pytest.approx(-57.48343729, abs=1e-8)
    np.testing.assert_allclose(frame.forces[3], [1.344461, -0.201954, 0.000044], atol=1e-6)
    kbar = (frame.virial / frame.volume / units.GPa * 10)[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]]
    np.testing.assert_allclose(kbar, [-199.00014, -181.85530, -374.19175, -0.00312, 0.00325, -0.00151], atol=2e-4)
    (job,) = jobs_of(node)
    assert frame.info["calculation"] == job.uuid
    assert (job.caller.process_label, job.caller.process_type) == ("VaspWorkChain", "aiida.workflows:vasp.v2.vasp")
    assert ".gnep-done" in written(job, "_aiidasubmit.sh")
    assert incar_of(job)["ENCUT"] == "400"

    again = label(code, [shuffled], "vasp", overrides={**FAMILY, "incar": {"NCORE": 4}})
    assert again.outputs.summary["reused"] == 1


def test_output_of_another_geometry_is_left_out(replay):
    code, real = replay("vasp6_single_point")
    positions = real.positions.copy()
    positions[2, 0] += 0.01
    node = label(code, [replace(real, positions=positions)], "vasp", overrides=FAMILY)
    assert jobs_of(node)[0].is_finished_ok
    assert "0.01 A from its place" in node.outputs.summary["failed"][0]["reason"]


def test_an_unconverged_scf_is_retried_and_left_out(replay):
    code, real = replay("vasp5_scf_unconverged")
    node = label(code, [real], "vasp", overrides=FAMILY)
    first, second, _ = jobs_of(node)
    assert int(incar_of(second)["NELM"]) > int(incar_of(first)["NELM"])
    assert "dataset" not in node.outputs
    assert "converge" in node.outputs.summary["failed"][0]["reason"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"potential_family": "absent"}, "no POTCAR family 'absent'"),
        ({**FAMILY, "potential_mapping": {"Si": "Si_sv"}}, "No POTCAR found for full name Si_sv"),
        ({**FAMILY, "incar": {"encutt": 500}}, "encutt"),
        ({**FAMILY, "incar": {"rwigs": {"O": 0.8}}}, "rwigs has no value for Si"),
    ],
)
def test_what_vasp_would_lack_is_named_before_anything_runs(script_code, overrides, message):
    with pytest.raises(InputError, match=message):
        label(script_code("exit 1"), [Frame.from_atoms(bulk("Si"))], "vasp", overrides=overrides)


def files_for(vasp, frame, pygnep_code, tmp_path):
    placed = vasp.place(frame).placed
    inputs = vasp.job_inputs(pygnep_code, vasp.structure_node([placed]), vasp.mesh(placed), {})
    # The two writers of aiida-vasp's calculation.
    IncarParser(data=orm.Dict(inputs["parameters"]["incar"]), validate_tags=False).write(tmp_path / "INCAR")
    PoscarParser(data=inputs["structure"]).write(tmp_path / "POSCAR")
    poscar = (tmp_path / "POSCAR").read_text()
    incar = dict(line.split(" = ") for line in (tmp_path / "INCAR").read_text().splitlines() if line)
    return poscar, incar


def by_atom(poscar, values):
    species, counts = (line.split() for line in poscar.splitlines()[5:7])
    atoms = np.repeat(species, list(map(int, counts)))
    return list(zip(atoms, map(float, values.split()), strict=True))


def by_species(poscar, values):
    return dict(zip(poscar.splitlines()[5].split(), map(float, values.split()), strict=True))


def test_every_starting_structure_of_nio_has_u_on_nickel_and_a_moment_for_each_atom(pygnep_code, tmp_path):
    frames = starting_structures(nickel_oxide(), Recipe())
    vasp = engine("vasp", frames=frames, **FAMILY, incar={"LDAUU": {"ni": 6.2}})
    orders = set()
    for frame in frames:
        poscar, incar = files_for(vasp, frame, pygnep_code, tmp_path)
        assert (incar["LDAU"], incar["ISPIN"]) == (".TRUE.", "2")
        assert incar.get("LMAXMIX") == ("4" if "Ni" in frame.symbols else None)
        for tag, values in {"LDAUU": (6.2, 0), "LDAUL": (2, -1), "LDAUJ": (0, 0)}.items():
            assert by_species(poscar, incar[tag]) == {name: values[name == "O"] for name in frame.symbols}
        assert set(by_atom(poscar, incar["MAGMOM"])) == {(name, 5 if name == "Ni" else 0.6) for name in frame.symbols}
        orders.add(poscar.splitlines()[5].strip())
    assert (len(frames), len(orders)) == (56, 4)


def test_an_antiferromagnet_reaches_vasp_in_one_block_for_each_element(pygnep_code, tmp_path):
    frame = nickel_oxide([2, 0, -2, 0])
    vasp = engine("vasp", frames=[frame], incar={"ldauu": {"Ni": 6.2}, "ldauj": {"Ni": 1}})
    poscar, incar = files_for(vasp, frame, pygnep_code, tmp_path)
    assert by_atom(poscar, incar["MAGMOM"]) == [("Ni", 2), ("Ni", -2), ("O", 0), ("O", 0)]
    assert by_species(poscar, incar["LDAUJ"]) == {"Ni": 1, "O": 0}


@pytest.mark.parametrize(
    ("incar", "kept"),
    [
        ({"METAGGA": "R2SCAN"}, {}),
        ({"metagga": "r2scan", "ivdw": 13}, {"ivdw": 13}),
        ({"metagga": "mbj", "gga": "CA"}, {"gga": "CA"}),
        ({"metagga": "r2scan", "luse_vdw": True}, {}),
        ({"luse_vdw": ".TRUE.", "gga": "MK"}, {"gga": "MK"}),
        ({"gga": "CA"}, {"gga": "CA"}),
        ({"gga": "PS"}, {"gga": "PS", "ivdw": 11}),
        ({"luse_vdw": False}, {"gga": "PE", "ivdw": 11}),
    ],
)
def test_another_functional_takes_the_place_of_pbe_and_its_d3(incar, kept):
    tags = engine("vasp", incar=incar).level["incar"]
    assert {tag: tags[tag] for tag in ("gga", "ivdw") if tag in tags} == kept


def test_a_van_der_waals_functional_needs_its_exchange_and_a_list_of_u_gets_ldau():
    with pytest.raises(InputError, match="luse_vdw needs the exchange functional"):
        engine("vasp", incar={"luse_vdw": True})
    assert engine("vasp", incar={"ldauu": [6.2, 0]}).level["incar"]["ldau"] is True


def compound(formula):
    return Frame.from_atoms(bulk(formula, "fluorite" if formula.endswith("2") else "rocksalt", 5.4))


@pytest.mark.parametrize(
    ("frames", "overrides", "potcar", "tags"),
    [
        ([compound("NdN")], {}, "Nd_3", {"ispin": None}),
        ([compound("NdN")], {"spin": True}, "Nd_3", {"magmom": [0.6, 0.6], "lmaxmix": 4}),
        ([compound("NdN")], {"incar": {"ldauu": {"Nd": 6}}}, "Nd", {"ldaul": [3, -1], "magmom": [3, 0.6]}),
        ([compound("NdN")], {"moments": {"Nd": 3}}, "Nd", {"magmom": [3, 0.6], "lmaxmix": 6}),
        ([compound("PrO2")], {}, "Pr", {"ispin": 2}),
        ([compound("YbN")], {}, "Yb_3", {"ispin": None}),
        ([compound("YbO")], {}, "Yb_2", {"ispin": None}),
        ([Frame.from_atoms(bulk("Yb"))], {}, "Yb_2", {"ispin": None}),
        ([compound("YbN"), compound("YbO")], {}, "Yb", {"ispin": 2}),
        ([compound("YbN")], {"potential_mapping": {"Yb": "Yb_2"}}, "Yb_2", {"ispin": None}),
    ],
)
def test_a_lanthanides_potcar_suits_its_valence_and_the_tags_suit_the_potcar(
    pygnep_code, frames, overrides, potcar, tags
):
    vasp = engine("vasp", frames=frames, **overrides)
    inputs = vasp.job_inputs(pygnep_code, vasp.structure_node([vasp.place(frames[0]).placed]), [1, 1, 1], {})
    element = frames[0].symbols[0]
    assert inputs["potential_mapping"][element] == potcar
    assert {tag: inputs["parameters"]["incar"].get(tag) for tag in tags} == tags
    assert vasp.level["potential_mapping"].get(element, {"Yb": "Yb_2"}.get(element, f"{element}_3")) == potcar


def test_a_u_on_4f_electrons_in_the_core_is_refused():
    settings = resolve_settings("vasp", None, {"potential_mapping": {"Nd": "Nd_3"}, "incar": {"ldauu": {"Nd": 6}}})
    with pytest.raises(InputError, match=r"Nd_3 has the 4f electrons in its core.*\{Nd: Nd\}"):
        check_structures(settings.model_dump(), [compound("NdN")])


GROUPED = Frame.from_atoms(nickel_oxide().to_atoms()[[0, 2, 1, 3]])
REVERSED = Frame.from_atoms(nickel_oxide().to_atoms()[::-1])


@pytest.mark.parametrize(
    ("incar", "frames", "outcome"),
    [
        ({"ldauu": [6.2, 0]}, [GROUPED, nickel_oxide()], {"ldauu": [6.2, 0]}),
        ({"ldauu": [6.2, 0]}, [GROUPED, REVERSED], r"species as Ni O; O Ni.*ldauu: \{Ni: 6.2, O: 0\}"),
        ({"ldauu": "6.2 0"}, [GROUPED, Frame.from_atoms(bulk("Ni"))], "by element"),
        ({"ldauu": 6.2}, [GROUPED], "by element"),
        ({"rwigs": [1.3, 0.8]}, [GROUPED, REVERSED], "by element"),
        ({"rwigs": {"O": 0.8, "Ni": 1.3}}, [REVERSED], {"rwigs": [0.8, 1.3]}),
        ({"ldauj": "2*0"}, [Frame.from_atoms(bulk("Ni")), REVERSED, GROUPED], {"ldauj": [0]}),
        ({"magmom": "2 -2 2*0"}, [GROUPED], {"magmom": "2 -2 2*0", "ispin": 2}),
        ({"magmom": "2 -2 2*0"}, [nickel_oxide()], "grouped by element"),
        ({"magmom": [2, -2, 0, 0]}, [GROUPED, Frame.from_atoms(GROUPED.to_atoms() * 2)], "a list for 4 atoms"),
        ({"magmom": {"Ni": 2}}, [REVERSED], {"magmom": [0.6, 0.6, 2, 2]}),
        ({"lsorbit": True}, [Frame.from_atoms(bulk("Ni"))], {"magmom": [0, 0, 0.6], "ispin": None}),
    ],
)
def test_a_positional_list_works_only_where_it_is_unambiguous(pygnep_code, incar, frames, outcome):
    settings = resolve_settings("vasp", overrides={"incar": incar}).model_dump()
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            check_structures(settings, frames)
        return
    check_structures(settings, frames)
    vasp = engine("vasp", frames=frames, incar=incar)
    structure = vasp.structure_node([vasp.place(frames[0]).placed])
    tags = vasp.job_inputs(pygnep_code, structure, [1, 1, 1], {})["parameters"]["incar"]
    assert {tag: tags.get(tag) for tag in outcome} == outcome


@pytest.mark.parametrize(
    ("encut", "check"),
    [(411, check_that_repeated_steps_start_nothing), (412, check_that_sealed_processes_give_up_their_label)],
)
def test_a_crash_neither_repeats_a_job_nor_loses_its_label(replay, script_code, tmp_path, request, encut, check):
    code, real = replay("vasp6_single_point")
    gate = Gate(tmp_path / "gate", code.filepath_executable)
    request.addfinalizer(gate.close_down)
    overrides = {**FAMILY, "incar": {"encut": encut}}
    structures = DatasetData.from_frames([real])
    check(LabelWorkChain.get_builder_from_protocol(script_code(gate.script), structures, "vasp", None, overrides), gate)
