"""Yes and no are never numbers, and YAML's numbers are decimal."""

from typing import Annotated, Any

import numpy as np
import pytest
from pydantic import Field

from pygnep.formats.plain_yaml import load_yaml
from pygnep.formats.settings import OneOrMore, Settings
from pygnep.training.gnep_in import settings_from_mapping
from pygnep.validation.crystal.values import read_values
from tests.pygnep.formats.samples import refusal


class Sample(Settings):
    count: int = 0
    size: float | None = None
    sizes: Annotated[tuple[float, ...], OneOrMore] = ()
    faces: tuple[tuple[int, int], ...] = ()
    by_name: dict[str, float] = Field(default_factory=dict)
    switch: bool = False
    either: bool | float = 0
    free: dict[str, Any] = Field(default_factory=dict)


@pytest.mark.parametrize("truth", [True, False, np.True_])
def test_yes_and_no_are_no_numbers(truth):
    given = {"count": truth, "size": truth, "sizes": truth, "faces": [[1, 1], [0, truth]], "by_name": {"a": truth}}
    for key, value in (*given.items(), ("sizes", [300, truth])):
        assert f"here: {key}" in refusal(Sample.parse, {key: value}, "here")


def test_yes_and_no_stay_where_they_mean_that():
    sample = Sample.parse({"count": "1", "sizes": 1, "switch": 1, "either": True, "free": {"a": True}}, "here")
    assert (sample.count, sample.sizes, sample.free) == (1, (1.0,), {"a": True})
    assert sample.switch is sample.either is True


def test_the_switches_of_training_take_yes_but_its_numbers_do_not():
    settings = settings_from_mapping({"energy_shift": True, "zbl": 2, "use_typewise_cutoff_zbl": True}, "here")
    assert (settings.energy_shift, settings.use_typewise_cutoff_zbl) == (1, 0.65)
    for keyword in ("epoch", "zbl", "lambda_v", "batch"):
        assert "give a number" in refusal(settings_from_mapping, {keyword: True}, "here")


class Outer(Settings):
    title: str
    samples: tuple[Sample, ...] = ()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"title": "a", "count": 1}, "here: unknown key 'count'. The keys here are title, samples."),
        ({"titel": "a"}, "here: unknown key 'titel'. Did you mean 'title'?"),
        ({"title": "a", "samples": [{}, {"cont": 1}]}, "here: unknown key 'samples.1.cont'. Did you mean 'count'?"),
        ({}, "here: title is missing. Add it."),
        ({"title": ["a", "b"]}, "here: title: expected one value, not 2."),
        (
            {"title": "a", "samples": [{"size": "0,5"}]},
            "here: samples.0.size: the value should be a valid number, not '0,5'. Write numbers with a decimal point.",
        ),
    ],
)
def test_a_mistake_is_explained_by_the_keys_of_its_own_block(given, message):
    assert refusal(Outer.parse, given, "here") == message


def test_yaml_has_no_surprises(tmp_path):
    found = load_yaml("No: [N, Y, '1', 010, 1e-3, 1:30, 0x1F, yes, ~]\n011: !!python/name:os.system a")
    assert found == {"No": ["N", "Y", "1", 10, 0.001, "1:30", "0x1F", True, None], "011": "a"}
    path = tmp_path / "values.yaml"
    path.write_text("c44: 077\nsurface_energies: {011: 0.1}")
    assert read_values([path]) == {"c44": 77, "surface_energies": {"011": 0.1}}
    for value in ("yes", "1:30"):
        path.write_text(f"c44: {value}")
        assert "c44" in refusal(read_values, [path])
