"""The ``reference:`` block of a campaign file."""

import ase.io
import pytest
from aiida import orm
from aiida.common import LinkType
from ase.build import bulk

from aiida_gnep.calculations.codes import installed_code
from aiida_gnep.campaign.builder import builder_from_overrides
from aiida_gnep.campaign.file import parse_campaign
from aiida_gnep.campaign.inputs import campaign_inputs
from aiida_gnep.campaign.nodes import read_nodes
from aiida_gnep.data.reuse import frame_key
from aiida_gnep.labelling.references import reference_md
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.simulation.reference import nvt_job
from tests.pygnep.formats.test_cif import cif

ONLY_DIMERS = {"strained": 0, "rattled": 0, "vacancies": 0, "surfaces": 0, "dense": 0, "dimers": 2}


@pytest.fixture
def folder(tmp_path):
    ase.io.write(tmp_path / "cu.cif", bulk("Cu", cubic=True))
    ase.io.write(tmp_path / "bcc.xyz", bulk("Cu", "bcc", a=2.87))
    ase.io.write(tmp_path / "two.xyz", [bulk("Au"), bulk("Ag")])
    return tmp_path


def campaign_of(folder, reference, **blocks):
    content = {"protocol": "fast", "reference": {"structures": "two.xyz", **reference}, **blocks}
    return parse_campaign(content, folder, lambda _: "here")


def starting_structures(block, folder, earlier=None):
    campaign = campaign_of(folder, block)
    return campaign.drafts.stored(read_nodes(campaign, earlier)["structures"])


def reference_inputs(block, folder, code, **compute):
    campaign = campaign_of(folder, block, compute=compute)
    return campaign_inputs(campaign, read_nodes(campaign), code)["reference"]


def test_given_and_generated_structures_come_with_their_seed_on_record(folder, aiida_profile):
    crystals = [{"structure": "cu.cif", "seed": 5, **ONLY_DIMERS}, {"structure": "bcc.xyz", **ONLY_DIMERS}]
    structures = starting_structures({"crystals": crystals}, folder)
    assert structures.elements == ["Cu", "Ag", "Au"]
    kinds = [frame.info.get("config_type") for frame in structures.get_frames()]
    assert kinds == [None, None, "crystal", "dimer", "dimer", "crystal"]
    assert [recipe["seed"] for recipe in structures.creator.inputs.recipes] == [5, 1]


def test_structures_to_label_may_come_from_runs_at_different_levels_of_theory(folder, shared_data):
    runs = [shared_data / "dft" / name for name in ("vasp6_single_point", "cp2k2023_sb2te3_szv150_k3")]
    structures = starting_structures({"structures": runs}, folder)
    assert (structures.num_frames, structures.level_of_theory) == (2, None)


def test_the_ase_engine_runs_where_the_training_does(folder, pygnep_code):
    block = {"calculator": "LJ", "options": {"queue_name": "short"}}
    inputs = reference_inputs(block, folder, pygnep_code, options={"queue_name": "long", "account": "a"}, device="cpu")
    assert inputs["code"] is pygnep_code
    assert inputs["options"].get_dict() == {"queue_name": "short", "account": "a"}
    assert (inputs["settings"]["calculator"], inputs["settings"]["device"]) == ("lj", "cpu")


def test_a_dft_code_has_its_own_options_and_protocol(folder, pygnep_code, script_code):
    code = script_code("")
    block = {"engine": "CP2K", "code": code.full_label, "protocol": "paper", "max_concurrent": 7}
    inputs = reference_inputs(block, folder, pygnep_code, options={"request_gpu": True})
    assert (inputs["code"].pk, inputs["options"].get_dict(), inputs["max_concurrent"].value) == (code.pk, {}, 7)
    assert inputs["settings"]["cutoff"] == 350


@pytest.mark.parametrize(
    ("cores", "gigabytes", "ranks", "expected"), [(1, 64, 1, 1), (6, 64, 1, 6), (6, 64, 2, 3), (6, 16, 1, 4)]
)
def test_dft_fills_this_machine(folder, pygnep_code, monkeypatch, cores, gigabytes, ranks, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(cores))
    monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": gigabytes, "SC_PAGE_SIZE": 2**30}.get)
    options = {"resources": {"num_mpiprocs_per_machine": ranks}}
    block = {"engine": "cp2k", "code": installed_code("/bin/true", "cp2k").uuid, "options": options}
    assert reference_inputs(block, folder, pygnep_code)["max_concurrent"].value == expected


def test_a_path_as_calculator_is_a_teacher(folder, pygnep_code, emt_potential):
    block = {"calculator": str(emt_potential)}
    inputs = reference_inputs(block | {"structures": "cu.cif"}, folder, pygnep_code)
    assert sorted(inputs["potential"].elements) == ["Au", "Cu"]
    with pytest.raises(InputError, match="The teacher potential has no Ag"):
        reference_inputs(block, folder, pygnep_code)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"engine": "vasp"}, "needs a code"),
        ({"engine": "cp2k", "calculator": "emt"}, "belongs to the ase engine"),
        ({"crystals": ["two.xyz"]}, "a crystal is one structure"),
        ({"crystals": ["absent.cif"]}, "absent.cif"),
        ({"calculator": "absent/nep.txt"}, "absent/nep.txt"),
        ({"overrides": {"cutoff": 200}}, "Unknown setting 'cutoff'"),
    ],
)
def test_mistakes_are_found_without_a_code(folder, block, message):
    with pytest.raises(InputError, match=message):
        read_nodes(campaign_of(folder, block))


def test_a_code_of_another_engine_and_a_misspelt_option_are_refused(folder, pygnep_code):
    cp2k = orm.InstalledCode(pygnep_code.computer, "/bin/true", label="dft", default_calc_job_plugin="cp2k").store()
    with pytest.raises(InputError, match="set up for the cp2k engine, but the engine is ase"):
        reference_inputs({"code": cp2k.uuid}, folder, pygnep_code)
    with pytest.raises(InputError, match="Did you mean 'queue_name'"):
        reference_inputs({"options": {"queuename": "a"}}, folder, pygnep_code)


def test_vasp_has_no_reference_dynamics(aiida_profile):
    with pytest.raises(InputError, match="give a trajectory"):
        reference_md({"engine": "vasp"}, Frame.from_atoms(bulk("Cu", cubic=True)), nvt_job(300))


def test_a_continued_campaign_keeps_the_slabs_and_vacancies_that_it_paid_for(folder, aiida_profile, monkeypatch):
    def block(surfaces, **changes):
        few = {**ONLY_DIMERS, "vacancies": 1, "surfaces": surfaces, "atoms": 8, **changes}
        crystals = [{"structure": name, **few} for name in ("bcc.xyz", "cu.cif", "cu.cif")]
        return {"crystals": crystals}

    def keys(dataset):
        return {frame_key(frame) for frame in dataset.get_frames()}

    def drafted(block, earlier=None):
        return read_nodes(campaign_of(folder, block), earlier)["structures"]

    with monkeypatch.context() as patch:
        patch.setattr("pygnep.structures.starting._SLAB_THICKNESS", 4.0)  # As another version might cut them.
        paid = starting_structures(block(2), folder)
    earlier = orm.WorkChainNode()
    earlier.base.links.add_incoming(paid, LinkType.INPUT_WORK, "structures")
    earlier.store()
    assert len(keys(drafted(block(2))) - keys(paid)) == 4
    assert drafted(block(2), earlier).content_hash == paid.content_hash
    more = keys(starting_structures(block(3), folder, earlier=earlier))
    assert more > keys(paid) and len(more) == len(keys(paid)) + 2
    assert "earlier" not in starting_structures(block(2, seed=2), folder, earlier=earlier).creator.inputs


def test_one_key_orders_a_disordered_crystal_wherever_the_campaign_names_it(folder, pygnep_code):
    (folder / "alloy.cif").write_text(
        cif("F m -3 m", ["Cu Cu 0 0 0 0.75", "Au Au 0 0 0 0.25"], (3.75,) * 3 + (90,) * 3)
    )
    content = {
        "reference": {"crystals": {"structure": "alloy.cif", **ONLY_DIMERS, "rattled": 3}},
        "active_learning": {"structures": "alloy.cif", "temperatures": 500},
        "validation": {"eos": "alloy.cif"},
    }
    with pytest.raises(InputError, match="order_sites: true"):
        builder_from_overrides(content, folder, None, pygnep_code)
    builder = builder_from_overrides({**content, "order_sites": {"cells": 2, "seed": 7}}, folder, None, pygnep_code)
    cells = builder.active_learning.structures
    first, second = (frame.symbols for frame in cells.get_frames())
    assert first != second and first.count("Au") == second.count("Au") == 8
    assert cells.creator.inputs.settings["options"]["ordering_seed"] == 7
    assert [frame.symbols for frame in builder.validation.eos["alloy"]["structure"].get_frames()] == [first]
    bulk_cells = [frame.symbols for frame in builder.structures.get_frames() if len(frame) > 2]
    assert bulk_cells[:2] == [first, second]
    assert len({tuple(each) for each in bulk_cells}) == 5 and all(each.count("Au") == 8 for each in bulk_cells)
