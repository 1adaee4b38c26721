from dataclasses import replace

import numpy as np
import pytest

from pygnep.errors import InputError
from pygnep.training.defaults import architecture_of, with_defaults
from pygnep.training.gnep_in import format_gnep_in, read_gnep_in, read_nep_in, settings_from_mapping
from tests.builders import random_frame

UPSTREAM = """\
type 2 Te Pb  # every keyword of upstream's trainer
prediction 0
cutoff 6.5 4 7 4.5
n_max 4 3
basis_size 6 5
l_max 3
neuron 10
zbl 2
use_typewise_cutoff_zbl
lambda_e 1.5
lambda_f 2
lambda_v 0.1
lambda_shear 2
force_delta 1
type_weight 1 2
batch 4 1
epoch 1000
start_lr 0.001
stop_lr 1e-7
weight_decay 0.01
lr_cos_restart 1 2 10 2.0 0.8
energy_shift 1
output_descriptor 2
"""


@pytest.fixture
def read(tmp_path):
    def read(text, reader=read_gnep_in, encoding="utf-8"):
        path = tmp_path / ("gnep.in" if reader is read_gnep_in else "nep.in")
        path.write_bytes(text.encode(encoding))
        return reader(path)

    return read


def test_upstreams_keywords(read):
    settings = read(UPSTREAM)
    architecture = architecture_of(settings, settings.type)
    assert (architecture.cutoff_radial, architecture.cutoff_angular) == ((6.5, 7), (4, 4.5))
    assert (architecture.zbl.inner, architecture.zbl.outer, architecture.zbl.typewise_factor) == (1, 2, 0.65)
    assert (settings.batch, settings.type_weight, settings.lr_cos_restart) == (4, (1, 2), (1, 2, 10, 2, 0.8))
    assert read(format_gnep_in(settings.model_dump(exclude_unset=True))) == settings


@pytest.mark.parametrize("seed", range(20))
def test_other_ways_to_type_and_save_it(read, seed):
    rng = np.random.default_rng(seed)
    text = UPSTREAM.replace("0.001", rng.choice(["1e-3", "1.0D-03", "+.001"])).replace(
        "1000", rng.choice(["1e3", "1000.0"])
    )
    lines = [line.replace(" ", rng.choice([" ", " = ", ": ", "=", "\t"]), 1) for line in text.splitlines()]
    lines = [rng.choice([str.upper, str.lower, str.title])(line) + rng.choice(["", "  ", " # é"]) for line in lines]
    text = rng.choice(["\n", "\r\n", "\r", "\n\n  "]).join(rng.permutation(lines))
    assert read(text, encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])) == read(UPSTREAM)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nuerons 30", "unknown keyword 'nuerons'. Did you mean 'neuron'"),
        ("cutoff 4 5", "radial cutoff comes first"),
        ("cutoff 6", "a radial and an angular cutoff"),
        ("cutoff 6,5 4", "has a comma"),
        ("n_max 4", "expected 2 values"),
        ("n_max 4 17", "less than or equal to 16"),
        ("neuron 30 30", "expected one value, not 2"),
        ("epoch 2.5", "valid integer"),
        ("start_lr nan", "finite number"),
        ("type 3 Si O", "the count should be 2"),
        ("type 1 Xx", "'Xx' is not an element"),
        ("type_weight 1 2", "one weight for each"),
        ("zbl 4.5", "less than or equal to 4"),
        ("use_typewise_cutoff_zbl", "needs the keyword 'zbl'"),
        ("l_max 1 2", "222 needs an l_max of at least 2"),
        ("optimizer sgd", "'adam' or 'soap'"),
        ("generation 1000", "evolutionary trainer"),
        ("seed 2", "set otherwise on line 1"),
    ],
)
def test_a_mistake_names_its_line(read, line, message):
    with pytest.raises(InputError, match=f"gnep.in, line 3: .*{message}"):
        read(f"seed 1\n\n{line}\n")


def test_a_descriptor_too_large_for_gpumd_is_refused_before_training():
    with pytest.raises(InputError, match=r"campaign.yaml: .*GPUMD allows 103 and 90"):
        settings_from_mapping({"n_max": [12, 12], "l_max": 8}, "campaign.yaml")


def test_a_file_name_cannot_add_keywords():
    with pytest.raises(InputError, match="initial_model"):
        format_gnep_in({"initial_model": "a.txt\nepoch 0"})


@pytest.mark.parametrize(
    ("frames", "given", "batch", "epochs"),
    [
        (20, {}, 1, 400),
        (1000, {}, 13, 260),
        (20_000, {}, 50, 50),
        (100_000, {}, 200, 40),
        (1_000_000, {}, 200, 10),
        (20_000, {"batch": 1}, 1, 50),
    ],
)
def test_batches_grow_with_the_set_to_2000_atoms_and_then_the_epochs_fall(frames, given, batch, epochs):
    frame = replace(random_frame(["Si"], 0, atoms=10), forces=np.ones((10, 3)))
    settings = with_defaults(settings_from_mapping(given, ""), [frame] * frames)
    assert (settings.batch, settings.epoch) == (batch, epochs)


def test_the_paper_recipe_is_the_papers():
    settings = with_defaults(settings_from_mapping({"recipe": "paper", "epoch": 7}, ""), [random_frame(["Si"], 0)])
    assert (settings.optimizer, settings.batch, settings.start_lr, settings.stop_lr, settings.epoch) == (
        "adam",
        1,
        1e-3,
        1e-7,
        7,
    )
    assert (settings.lambda_e, settings.lambda_f, settings.lambda_v, settings.huber, settings.weight_decay) == (
        1,
        2,
        0.1,
        0,
        0,
    )


def test_nep_in_keeps_its_architecture_and_loses_its_evolution(read):
    text = "type 1 C\nversion 4\ncutoff 4.2 3.7\nn_max 8 6\nneuron 100 0\nlambda_1 0.05\nlambda_e 2\nlambda_v 0\n"
    settings, notice = read(text + "batch 100000\npopulation 50\ngeneration 250000\n", read_nep_in)
    frames = [random_frame(["C"], 0)] * 100
    settings, ours = with_defaults(settings, frames), with_defaults(read(""), frames)
    assert (settings.cutoff, settings.n_max, settings.neuron, settings.l_max) == ((4.2, 3.7), (8, 6), 100, (4, 2, 0))
    assert (settings.batch, settings.lambda_e, settings.lambda_v) == (ours.batch, 2 * ours.lambda_e, 0)
    assert all(word in notice for word in ("generation", "population", "lambda_1", "batch", "basis_size 6 6"))


@pytest.mark.parametrize("line", ["model_type 1", "charge_mode 2", "neuron 30 20", "fine_tune nep89.txt nep89.restart"])
def test_nep_in_for_another_kind_of_model_is_refused(read, line):
    with pytest.raises(InputError, match=r"nep.in, line 2"):
        read(f"type 1 C\n{line}\n", read_nep_in)
