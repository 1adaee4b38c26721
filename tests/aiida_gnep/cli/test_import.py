import json

import pytest
from aiida import orm
from aiida.common import LinkType
from click.testing import CliRunner

from aiida_gnep.cli import main
from aiida_gnep.data.dft_nodes import frames_from_calculation
from pygnep.formats.readers import read_frames
from pygnep.formats.reading import UnconvergedError
from tests.builders import emt_frames
from tests.pygnep.formats.codes.outputs import abacus
from tests.pygnep.formats.samples import (
    CLEAN,
    CP2K_RUNS,
    assert_same_frames,
    copy_run,
    edited,
    outcar,
    parse_extxyz,
    vasprun,
)

FRAMES = parse_extxyz(CLEAN, "clean")


@pytest.fixture
def run_import(aiida_profile):
    def run(*arguments):
        return CliRunner().invoke(main, ["import", *map(str, arguments)], catch_exceptions=False)

    return run


def dataset_of(result):
    return orm.load_node(json.loads(result.stdout)["uuid"])


@pytest.fixture
def calculation(local_computer):
    def make(entry_point, retrieved, inputs=None, caller=None):
        node = orm.CalcJobNode(computer=local_computer, process_type=f"aiida.calculations:{entry_point}")
        folder = orm.FolderData()
        for holder, files in ((node, inputs or {}), (folder, retrieved)):
            for name, text in files.items():
                holder.base.repository.put_object_from_bytes(text.encode(), name)
        if caller:
            node.base.links.add_incoming(caller, LinkType.CALL_CALC, "iteration")
        folder.base.links.add_incoming(node.store(), LinkType.CREATE, "retrieved")
        folder.store()
        return node

    return make


def test_a_file_is_stored_with_the_options_that_read_it(run_import, tmp_path):
    (tmp_path / "é.xyz").write_text(edited("energy", "pbe"))
    dataset = dataset_of(run_import(tmp_path / "é.xyz", "--energy-key", "pbe", "--label", "mine", "--json"))
    assert_same_frames(dataset.get_frames(), FRAMES)
    assert (dataset.label, dataset.level_of_theory) == ("mine", None)
    assert dataset.get_frames()[0].origin == "é.xyz, frame 1 (line 1)"
    assert dataset.creator.inputs.file_0000.get_content() == edited("energy", "pbe")
    assert dataset.creator.inputs.settings["options"]["energy_key"] == "pbe"


def test_of_a_run_only_the_files_that_were_read_are_stored(run_import, tmp_path):
    md = copy_run("md", tmp_path)
    (md / "h2he-RESTART.wfn").write_bytes(bytes(100))
    dataset = dataset_of(run_import(md / "run.out", "--json"))
    assert_same_frames(dataset.get_frames(), read_frames(md))
    assert dataset.level_of_theory["cutoff"] == 60
    stored = dataset.creator.inputs.file_0000.list_object_names()
    assert stored == ["h2he-1.cell", "h2he-frc-1.xyz", "h2he-pos-1.xyz", "run.inp", "run.out"]


def test_a_group_of_calculations_and_workflows(run_import, calculation):
    workflow = orm.WorkChainNode().store()
    failed = calculation("vasp.vasp", {"vasprun.xml": vasprun(FRAMES, [20])}, caller=workflow)
    retried = calculation("vasp.vasp", {"vasprun.xml": vasprun(FRAMES)}, caller=workflow)
    alone = calculation("vasp.vasp", {"OUTCAR": outcar(FRAMES)})
    orm.Group("my runs").store().add_nodes([workflow, alone, orm.Int(1).store()])
    result = run_import("--group", "my runs", "--node", retried.uuid, "--json")
    dataset = dataset_of(result)
    assert_same_frames(dataset.get_frames(), FRAMES * 2, tolerance=1e-5)
    assert [frame.info["calculation"] for frame in dataset.get_frames()] == [retried.uuid, alone.uuid]
    assert dataset.creator.inputs.retrieved_0000.creator.uuid == retried.uuid
    assert json.loads(result.stdout)["left_out"][0].startswith(f"calculation {failed.pk}, vasprun.xml, ionic step 1")
    assert "Did you mean 'my runs'?" in run_import("--group", "my run").stderr
    with pytest.raises(UnconvergedError):
        frames_from_calculation(failed)


def test_a_cp2k_node_takes_its_geometry_from_its_input_files(run_import, calculation):
    output, text = ((CP2K_RUNS / "point" / name).read_text() for name in ("run.out", "run.inp"))
    node = calculation("cp2k", {"aiida.out": output}, inputs={"run.inp": text})
    assert_same_frames(frames_from_calculation(node), read_frames(CP2K_RUNS / "point"))
    assert "1 frame of H-He, 1 with an energy" in run_import("--node", node.pk).stdout


def test_refusals_store_nothing(run_import, calculation):
    low, high = (calculation("vasp.vasp", {"vasprun.xml": vasprun(FRAMES, encut=encut)}) for encut in (400, 600))
    empty, number = calculation("cp2k", {}), orm.Int(1).store()
    before = orm.QueryBuilder().append(orm.Node).count()
    for arguments, cause in (
        (["--node", low.pk, "--node", high.pk], "different levels of theory"),
        (["--node", empty.pk], f"calculation {empty.pk}, aiida.out: No such file"),
        (["--node", number.pk], "no CP2K or VASP calculation"),
        (["--node", 999_999_999], "There is no node"),
        (["missing.xyz"], "No such file"),
        ([], "Give a file"),
    ):
        result = run_import(*arguments)
        assert (result.exit_code, cause in result.stderr) == (2, True), result.stderr
    assert orm.QueryBuilder().append(orm.Node).count() == before
    mixed = dataset_of(run_import("--node", low.pk, "--node", high.pk, "--allow-mixed-levels", "--json"))
    assert (mixed.num_frames, mixed.level_of_theory) == (2, None)


def test_other_formats_are_read_again_from_the_stored_files(run_import, tmp_path):
    frames = emt_frames(2, seed=1, elements=("Cu",), repeat=(1, 1, 1))
    log = tmp_path / "OUT.ABACUS/running_relax.log"
    log.parent.mkdir()
    log.write_text(abacus(frames))
    log.with_name("INPUT").write_text("vdw_method d3_bj #the method\n")
    dataset = dataset_of(run_import(log, "--json"))
    assert_same_frames(dataset.get_frames(), frames, tolerance=1e-6)
    assert (dataset.level_of_theory["engine"], dataset.level_of_theory["vdw"]) == ("abacus", "d3_bj")

    (tmp_path / "system").mkdir()
    for name, text in (("type", "0"), ("box", "3 0 0 0 3 0 0 0 3"), ("coord", "0 0 0"), ("energy", "-2")):
        (tmp_path / f"system/{name}.raw").write_text(text + "\n")
    (frame,) = dataset_of(run_import(tmp_path / "system", "--elements", "W", "--json")).get_frames()
    assert (frame.symbols, frame.energy) == (["W"], -2)
