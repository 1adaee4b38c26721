"""Every kernel compiles to machine code for the GPUs in use."""

from dataclasses import replace

import pytest

from pygnep.backends.cuda.source import Layout
from pygnep.model import ELEMENTS, MANY_BODY_TERMS, Architecture
from tests.pygnep.backends.cuda.compilation import DEFAULT_ARCHITECTURE, TARGETS, resources

pytestmark = [pytest.mark.usefixtures("cupy"), pytest.mark.slow]

KERNELS = {"forward", "finish", "loss", "backward", "collect", "clip", "adam", "soap_columns", "soap_step"}
KERNELS |= {"add_statistics", "find_bases", "carry_over"}


@pytest.fixture(params=TARGETS)
def target(request, cupy):
    if request.param == "70" and cupy.cuda.nvrtc.getVersion() >= (13, 0):
        pytest.skip("CUDA 13 has dropped sm_70")
    return request.param


def test_the_default_kernels_keep_everything_in_registers(target):
    usage = resources(Layout(DEFAULT_ARCHITECTURE, "float32"), target)
    assert usage.keys() == KERNELS
    assert {name: each for name, each in usage.items() if each.spilled_bytes or each.stack_bytes} == {}


def test_double_precision_and_many_body_terms_compile(target):
    usage = resources(Layout(replace(DEFAULT_ARCHITECTURE, many_body=MANY_BODY_TERMS), "float64"), target)
    assert usage.keys() == KERNELS


def test_the_largest_model_fits_in_shared_memory():
    largest = Architecture(ELEMENTS, (8,) * 94, (4,) * 94, (16, 16), (16, 16), 8, 200, MANY_BODY_TERMS)
    assert max(each.shared_bytes for each in resources(Layout(largest, "float64"), "80").values()) <= 48 * 1024
