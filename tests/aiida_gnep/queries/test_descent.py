"""Questions by structure and by group, and `verdi data`."""

from dataclasses import replace

import pytest
from aiida import orm
from ase.build import bulk
from click.testing import CliRunner

from aiida_gnep.cli import verdi_data
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.queries import describe, find_potentials
from aiida_gnep.queries.model_card import model_card
from aiida_gnep.workflows.drafts import as_dataset
from pygnep import read_frames
from pygnep.formats.nep_txt import format_nep
from pygnep.model import Zbl
from tests.aiida_gnep.queries.support import stored, uuids
from tests.builders import random_model


def test_potentials_are_found_from_a_structure_and_from_a_group(make, cli):
    structure, unused = (orm.StructureData(ase=bulk(symbol)).store() for symbol in ("Cu", "Au"))
    parent = make.potential(as_dataset(structure), elements=["Tc"])
    child = make.potential(stored(make.frames(1)), start=parent, elements=["Tc"])
    stranger = make.potential(stored(make.frames(1)), elements=["Tc"])
    assert uuids(find_potentials(structure=structure)) == [parent.uuid, child.uuid]
    assert find_potentials(structure=unused.uuid) == []
    group = orm.Group(f"mine {structure.uuid}").store()
    group.add_nodes([stranger, child.creator])
    assert uuids(cli("list", "--group", group.label, "--json")["potentials"]) == [child.uuid, stranger.uuid]
    assert uuids(find_potentials(group=group, structure=structure.pk)) == [child.uuid]
    assert "is not one stored group" in cli("list", "--group", "absent", status=2)


def test_the_card_and_trace_name_the_teacher_and_the_repulsion(make, cli, tmp_path):
    model = random_model(["Tc"], 7)
    model = replace(model, architecture=replace(model.architecture, zbl=Zbl(1, 2)))
    (tmp_path / "general.txt").write_text(format_nep(model))
    teacher = PotentialData.from_file(tmp_path / "general.txt").store()
    level = {"engine": "ase", "calculator": "nep", "potential": teacher.content_hash}
    student = make.potential(DatasetData.from_frames(make.frames(1), level).store(), elements=["Tc"])
    for text in (model_card(describe(student), None), cli("show", student.pk)):
        assert f"NEP for Tc, from general.txt (potential {teacher.uuid})" in text
    assert "| ZBL repulsion | up to 2 Å |" in model_card(describe(teacher), None)
    assert "ZBL repulsion: up to 2 Å" in cli("trace", tmp_path / "general.txt")


@pytest.fixture
def verdi(aiida_profile):
    return lambda group, *words: CliRunner().invoke(group, list(map(str, words)), catch_exceptions=False)


def test_verdi_data_lists_shows_and_exports_both_types(make, verdi, tmp_path):
    dataset = stored(frames := make.frames(2))
    potential, path = make.potential(dataset, elements=["Tc"]), tmp_path / "out.xyz"
    for group, node in ((verdi_data.dataset, dataset), (verdi_data.potential, potential)):
        assert node.uuid[:8] in verdi(group, "list").output and node.uuid in verdi(group, "show", node.pk).output
    assert verdi(verdi_data.potential, "export", potential.pk).output == potential.get_text()
    assert verdi(verdi_data.dataset, "export", dataset.pk, "-o", path).exit_code == 0
    assert [frame.energy for frame in read_frames(path)] == pytest.approx([frame.energy for frame in frames])
    assert verdi(verdi_data.dataset, "export", dataset.pk, "-o", path).exit_code == 1
    assert verdi(verdi_data.dataset, "export", potential.pk).exit_code == 2
