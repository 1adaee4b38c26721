"""One campaign through the command line, from unlabelled structures to the report."""

import hashlib
import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from aiida import orm
from ase.build import bulk
from ase.calculators.emt import EMT
from calorine.calculators import CPUNEP
from click.testing import CliRunner

from aiida_gnep.cli import main
from aiida_gnep.report.results import check_folder
from aiida_gnep.workflows import campaign_references as references
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.inspection.names import name_of
from tests.builders import emt_frames

NAME = "<script>alert(1)</script> a'; b $(c) {{ 7 * 7 }}"
CAMPAIGN = f"""
name: "{NAME}"
protocol: fast
data: {{train: structures.xyz}}
reference:
  calculator: emt
  overrides: {{md: {{steps: 150, equilibration: 50, interval: 5}}}}
training: {{seeds: 1, initial_model: start.txt, epoch: 2, start_lr: 1e-5}}
validation:
  eos: [{{structure: copper.cif, name: <i>fcc}}]
  rdf:
    - {{structure: copper.cif, density: 8, temperature: 1500, melt_temperature: 3500, time: 0.2, frames: 10, atoms: 32}}
  diffusion: [{{structure: copper.cif, liquid: true, temperatures: 1500, time: 1}}]
  elastic: copper.cif
  phonons: [{{structure: copper.cif, size: 5, reference: values.yaml}}]
  vacancies: [{{structure: copper.cif, reference: {{vacancy_energy: 1.2}}}}]
  surfaces: [{{structure: copper.cif, faces: [1, 1, 1], reference: values.yaml}}]
  stability: no
  dimers: no
"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def folder(tmp_path_factory, pygnep_code, emt_potential):
    path = tmp_path_factory.mktemp("campaign é")
    frames = emt_frames(30, seed=11, elements=("Cu",), repeat=(1, 1, 1), rattle=0.15)
    write_extxyz(path / "structures.xyz", [replace(f, energy=None, forces=None, virial=None) for f in frames])
    bulk("Cu", a=3.59, cubic=True).write(path / "copper.cif")
    (path / "values.yaml").write_text("gamma_frequencies: [0, 0, 0]\nsurface_energy_111: 0.065\n")
    (path / "start.txt").write_text(emt_potential.read_text())
    (path / "campaign.yaml").write_text(CAMPAIGN)
    result = CliRunner().invoke(main, ["run", str(path / "campaign.yaml"), "--out", str(path / "out")])
    assert result.exit_code == 0, result.output
    (path / "log").write_text(result.output)
    return path


@pytest.fixture(scope="module")
def summary(folder):
    return json.loads((folder / "out" / "summary.json").read_text())


def data_ancestors(node):
    """Through calculations only: the links of workflows would hide a gap."""
    found, pending = {}, [node]
    while pending:
        creator = pending.pop().creator
        for link in creator.base.links.get_incoming(orm.Data).all() if creator else ():
            if link.node.uuid not in found:
                pending.append(found.setdefault(link.node.uuid, link.node))
    return found


def test_the_graph_is_unbroken_from_the_files_to_the_potential_and_its_curves(folder, summary):
    def files_behind(node):
        nodes = data_ancestors(node).values()
        return {each.get_content("rb") for each in nodes if isinstance(each, orm.SinglefileData)}

    campaign = orm.load_node(summary["uuid"])
    potential, validation = campaign.outputs.potential, campaign.outputs.validation
    assert potential.content_hash == hashlib.sha256((folder / "out" / "nep.txt").read_bytes()).hexdigest()
    assert (folder / "structures.xyz").read_bytes() in files_behind(potential)
    for result in (*validation.eos.values(), *validation.rdf.values(), validation.verdict):
        assert potential.uuid in data_ancestors(result)
        assert (folder / "copper.cif").read_bytes() in files_behind(result)


def test_calorine_and_emt_reproduce_the_reported_errors(folder, summary):
    """The validation errors are the member's, since the potential has gone on to learn those frames."""
    member = orm.load_node(summary["committee"]["members"][0]["uuid"])
    (folder / "member.txt").write_text(member.get_text())
    residuals = []
    for frame in orm.load_node(summary["datasets"]["validation"]["uuid"]).get_frames():
        atoms = frame.to_atoms()
        residuals.append(CPUNEP(str(folder / "member.txt")).get_forces(atoms) - EMT().get_forces(atoms))
    assert len(residuals) == 3
    assert summary["errors"]["validation"]["force_rmse"] == pytest.approx(np.sqrt(np.mean(np.square(residuals))), 1e-3)


def test_missing_references_are_computed_by_the_reference_method(summary):
    (eos,), (rdf,) = summary["validation"]["eos"].values(), summary["validation"]["rdf"].values()
    # EMT's copper has a = 3.59 A and a bulk modulus of 134 GPa.
    assert eos["reference"]["fit"]["v0"] == pytest.approx(3.59**3 / 4, rel=2e-3)
    assert eos["reference"]["fit"]["b0"] == pytest.approx(134, rel=0.02)
    # Copper's first shell has twelve atoms. At this heat its peak lies a little inside the crystal's 2.54 A.
    shell = rdf["pairs"][0]["reference"]
    assert rdf["reference_frames"] >= 20
    assert 2.35 < shell["peak_position"]["value"] < 2.54
    assert shell["coordination"]["value"] == pytest.approx(12, abs=1)


def test_a_crystals_reference_is_two_single_points_that_stay_out_of_training(folder, summary):
    expected = summary["validation"]["elastic"]["copper"]["reference"]
    assert expected["source"] == "2 single points" and expected["lattice_constants"][0] == pytest.approx(3.59, abs=0.01)
    assert sum(summary["datasets"][split]["frames"] for split in ("train", "validation")) == 30
    outputs = orm.load_node(summary["uuid"]).outputs.validation
    assert outputs.vacancies.copper["reference"]["sites"] == [{"name": "Cu", "energy": 1.2}]
    files = [node for node in data_ancestors(outputs.surfaces.copper).values() if isinstance(node, orm.SinglefileData)]
    assert "values.yaml" in {node.filename for node in files}


def test_the_md_that_was_computed_for_the_rdf_serves_the_diffusion_too(summary):
    (diffusion,) = summary["validation"]["diffusion"].values()
    assert diffusion["source"].endswith("MD with 32 atoms") and diffusion["densities"] == [pytest.approx(8)]
    assert diffusion["reference"][0]["Cu"]["squares"][-1] > 0


def test_only_references_that_can_be_computed_are(local_computer):
    def case(**settings):
        return {"structure": orm.StructureData(ase=bulk("Cu", cubic=True)), "settings": orm.Dict(settings)}

    solid = case(temperature=300, melt_time=0, atoms=32)
    cases = {"eos": {"a": case(), "b": case(relax=True), "c": {**case(), "reference": None}}, "rdf": {"d": solid}}
    planned = references.missing_references(cases, "cp2k")
    assert list(planned) == [("eos", "a"), ("rdf", "d")]
    assert list(references.missing_references(cases, "vasp")) == [("eos", "a")]
    (start,) = planned["rdf", "d"].structures
    assert (len(start), start.volume) == (32, pytest.approx(8 * 3.61**3))


def test_the_report_stands_alone_and_keeps_user_text_as_text(folder, summary):
    page = Page((folder / "out" / "report.html").read_text())
    assert NAME in page.text
    assert not {tag for tag, _ in page.tags} & {"script", "link", "i"}
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert sum(bool(image["alt"]) for image in images) == 10
    assert all(image["src"].startswith("data:image/png") for image in images)
    first_section = next(attributes for tag, attributes in page.tags if tag == "section")
    assert first_section["class"] == f"verdict {summary['verdict']}"
    for text in (summary["uuid"], summary["potential"]["uuid"], "not from DFT"):
        assert text in page.text


def test_the_log_shows_each_step_and_the_verdict(folder, summary):
    log = (folder / "log").read_text()
    for text in (
        "label train set: done",
        "train members: done",
        "train refit: done",
        "validation: done",
        f"Verdict: {summary['verdict']}",
    ):
        assert text in log
    assert [line.split()[0] for line in log.splitlines()[-2:]] == ["RMSE", "Next:"]


def test_the_worst_frames_name_their_file_and_calculation(summary):
    frames = [frame for each in summary["datasets"].values() for frame in orm.load_node(each["uuid"]).get_frames()]
    for frame in summary["accuracy"]["worst_frames"]:
        (stored,) = (each for each in frames if name_of(each) == frame["name"])
        labels = orm.load_node(frame["calculation"]).outputs.dataset.get_frames()
        assert stored.origin.startswith(frame["name"]) and stored.energy in [each.energy for each in labels]


def test_a_second_run_may_replace_these_results(folder):
    check_folder(folder / "out")
    (folder / "edited").mkdir()
    for name in ("nep.txt", "summary.json"):
        (folder / "edited" / name).write_text((folder / "out" / name).read_text() + " ")
    with pytest.raises(InputError, match="would be lost"):
        check_folder(folder / "edited")
