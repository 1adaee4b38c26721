"""What a campaign decides about its labels before it starts. No campaign is run."""

import ase.io
import pytest
from aiida import orm
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager
from ase import Atoms
from ase.build import bulk

from aiida_gnep.campaign import labels
from aiida_gnep.labelling.engine import engine_of
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.workflows.campaign import CampaignWorkChain
from aiida_gnep.workflows.campaign_labels import precision_limits
from tests.aiida_gnep.labelling.support import first_settings

FEW = {"atoms": 4, "strained": 0, "rattled": 1, "vacancies": 0, "surfaces": 0, "dense": 0, "dimers": 0}


@pytest.fixture
def build(pygnep_code, script_code, tmp_path):
    ase.io.write(tmp_path / "Fe.cif", bulk("Fe", cubic=True))
    ase.io.write(tmp_path / "Al.cif", bulk("Al", cubic=True))
    ase.io.write(tmp_path / "Al2.xyz", Atoms("Al2", [(0, 0, 0), (2.6, 0, 0)], magmoms=[1, 1], cell=[9] * 3, pbc=True))
    code = script_code("exit 1")

    def make(*crystals, continues=None, reference=(), **blocks):
        entries = [{"structure": f"{name}.cif", **FEW} for name in crystals]
        content = {"reference": {"engine": "cp2k", "code": code.uuid, "crystals": entries, **dict(reference)}, **blocks}
        return CampaignWorkChain.get_builder_from_protocol(
            pygnep_code, overrides=content, folder=tmp_path, continues=continues
        )

    return make


def test_one_decision_covers_all_that_will_be_labelled(build):
    def decided(*crystals, **blocks):
        settings = build(*crystals, **blocks).reference.settings
        return settings["spin"], settings["gamma_above"]

    assert decided("Al", data={"test": "Al2.xyz"}) == (True, 12)
    assert decided("Al", active_learning={"structures": "Al.cif", "temperatures": 300, "atoms": 108}) == (False, None)
    assert decided("Al", validation={"rdf": {"structure": "Al.cif", "temperature": 1000}}) == (False, None)


def test_a_campaign_from_before_spin_goes_on_without_it(build, ended, monkeypatch):
    warnings = []
    monkeypatch.setattr(labels.logger, "warning", warnings.append)
    settings = orm.Dict(first_settings("cp2k")).store()
    earlier = ended(build("Fe"), reference__settings=settings)
    builder = build("Fe", continues=earlier)
    assert engine_of(builder.reference).level == engine_of({"settings": settings}).level
    assert builder.reference.settings["refine"] == []
    assert any("A new campaign would have it on, since Fe can be magnetic" in each for each in warnings)


def test_the_work_chain_decides_what_its_builder_left_open_and_can_skip_the_test_of_precision(build):
    builder = build("Al", "Fe", reference={"check_precision": False})
    builder.reference.settings = orm.Dict(resolve_settings("cp2k").model_dump())
    campaign = instantiate_process(get_manager().get_runner(), builder)
    campaign.setup()
    assert (campaign.progress.labelling["spin"], campaign.progress.unlabelled) == (True, ["structures"])
    assert campaign.progress.labelling["refine"] == []
    campaign.kill()


def test_the_limits_of_precision_follow_the_tolerances(aiida_profile):
    loop, validation = orm.Dict({"temperatures": 300, "force_tolerance": 0.04}), orm.Dict({"tolerances": {"delta": 2}})
    limits = precision_limits({"active_learning": {"settings": loop}, "validation": {"settings": validation}})
    assert (limits.energy, limits.force, limits.stress) == (0.001, 0.01, 0.5)
