"""Wrong labels, copies of test frames and a reader's remarks, through campaign files and through nodes."""

from dataclasses import replace

import pytest
from aiida import orm
from click.testing import CliRunner

from aiida_gnep import dataset_from_files, run_locally
from aiida_gnep.cli import main
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.labelling.merge import merge_datasets
from aiida_gnep.workflows.committee import CommitteeWorkChain
from pygnep.formats.extxyz.files import write_extxyz
from tests.builders import emt_frames

LEVEL = {"format_version": 1, "engine": "ase", "calculator": "emt", "parameters": {}}


@pytest.fixture(scope="module")
def good():
    return emt_frames(32, seed=3, rattle=0.2)


def flipped(frame):
    return replace(frame, virial=-frame.virial)


def shifted(frame):
    return replace(frame, energy=frame.energy + 0.3 * len(frame))


@pytest.mark.parametrize(
    ("data", "spoil", "words"),
    [
        ("{train: [a.xyz, b.xyz]}", flipped, "b.mended.xyz --stress-key stress --stress-positive compression"),
        ("{train: [a.xyz, b.xyz]}", shifted, "b.mended.xyz --shift-energy=-0."),
        ("{train: a.xyz, test: b.xyz}", shifted, "zeros of energy differ"),
        ("{train: a.xyz, validation: b.xyz}", flipped, "wrong sign"),
        (
            "{train: a.xyz, test: [b.xyz, a.xyz]}",
            lambda frame: frame,
            "Every frame of the train set is also in the test",
        ),
    ],
)
def test_a_campaign_is_refused_before_anything_is_stored(aiida_profile, tmp_path, good, data, spoil, words):
    write_extxyz(tmp_path / "a.xyz", good[:20])
    write_extxyz(tmp_path / "b.xyz", map(spoil, good[20:]))
    (tmp_path / "campaign.yaml").write_text(f"data: {data}\n")
    before = orm.QueryBuilder().append(orm.Node).count()
    result = CliRunner().invoke(main, ["run", str(tmp_path / "campaign.yaml"), "--out", str(tmp_path / "out")])
    assert result.exit_code == 2 and words in result.output
    assert orm.QueryBuilder().append(orm.Node).count() == before


def test_a_campaign_of_nodes_is_refused_before_it_labels(small_loop, good):
    builder = small_loop()
    builder.train_set = DatasetData.from_frames(map(flipped, good))
    with pytest.raises(ValueError, match=r"wrong sign.*--scale-virial=-1"):
        run_locally(builder)


def test_a_committee_refuses_a_file_with_another_zero_than_the_computed_labels(pygnep_code, tmp_path, good):
    write_extxyz(tmp_path / "mine.xyz", map(shifted, good[:20]))
    computed = DatasetData.from_frames([replace(frame, info={"calculation": "1"}) for frame in good[20:]], LEVEL)
    joined = merge_datasets([dataset_from_files(tmp_path / "mine.xyz"), computed], allow_mixed_levels=True)
    node = run_locally(CommitteeWorkChain.get_builder_from_protocol(pygnep_code, joined, protocol="fast"))
    assert node.exit_status == 200 and not node.called
    assert "above those of the computed labels" in node.exit_message
    assert "pygnep convert mine.xyz -o mine.mended.xyz --shift-energy=-0." in node.exit_message


def test_an_import_keeps_the_run_that_gave_no_frame(aiida_profile, shared_data):
    runs = [str(shared_data / "dft" / name) for name in ("vasp6_single_point", "vasp5_scf_unconverged")]
    assert CliRunner().invoke(main, ["import", *runs, "--label", "two runs"]).exit_code == 0
    (line,) = orm.load_node("two runs").base.attributes.get("remarks")["left_out"]
    assert line.startswith("vasp5_scf_unconverged/") and "converge" in line
