"""No setting takes yes or no for a number."""

import pytest
from pydantic import BaseModel

from aiida_gnep.calculations.resources import for_ranks
from aiida_gnep.campaign.file import read_campaign
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.protocols import load_protocol
from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.simulation.doubts import Doubts, FirstDoubt
from pygnep.validation.check import Figures


def descendants(model):
    return [model, *(each for child in model.__subclasses__() for each in descendants(child))]


def test_every_model_has_the_base_that_refuses_them():
    ours = [model for model in descendants(BaseModel) if model.__module__.startswith(("pygnep", "aiida_gnep"))]
    assert len(ours) > 30
    # AiiDA nests models of its own in each class of node, and nobody types the results of a check or a run.
    assert [
        model
        for model in ours
        if not issubclass(model, Settings | Figures | Doubts | FirstDoubt) and "." not in model.__qualname__
    ] == []


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("active_learning: {structures: a.cif, temperatures: [yes]}", "temperatures"),
        ("active_learning: {structures: a.cif, temperatures: on}", "temperatures"),
        ("active_learning: {structures: a.cif, temperatures: [1:30]}", "temperatures"),
        ("reference: {crystals: [{structure: a.cif, rattled: no}]}", "rattled"),
        ("compute: {threads: true}", "threads"),
        ("training: {seeds: [yes, 2]}", "seeds"),
        ("training: {lambda_v: off}", "lambda_v"),
        ("training: {type: [N, Y, No]}", "'No' is not an element from H to Pu"),
    ],
)
def test_in_a_campaign_file(tmp_path, text, key):
    (tmp_path / "c.yaml").write_text(f"data: {{train: a.xyz}}\n{text}")
    with pytest.raises(InputError, match=f"line 2.*{key}"):
        read_campaign(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    "overrides", [{"cutoff": True}, {"gamma_above": True}, {"moments": {"Fe": True}}, {"md": {"timestep": True}}]
)
def test_in_labelling_settings(overrides):
    with pytest.raises(InputError, match=f"{next(iter(overrides))}.*number"):
        resolve_settings("cp2k", overrides=overrides)


def test_in_overrides_and_options():
    with pytest.raises(InputError, match="'max_concurrent' takes a number"):
        load_protocol("committee", overrides={"max_concurrent": True})
    with pytest.raises(InputError, match="max_wallclock_seconds is True"):
        for_ranks({"max_wallclock_seconds": True}, None)
