"""What 'auto' and 'cuda' do with and without a usable GPU."""

import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from pygnep import NEPCalculator
from pygnep.backends.choice import create_engine
from pygnep.backends.cuda import discovery
from pygnep.backends.neighbors import build_pairs
from pygnep.cli import main
from pygnep.errors import DeviceError, OutOfMemoryError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.training.labelled import LabelledSet
from pygnep.training.settings import TrainSettings
from pygnep.training.trainer import Trainer
from tests.builders import emt_frames
from tests.pygnep.backends.cuda import stand_in, support
from tests.pygnep.backends.cuda.support import model_named


@pytest.fixture
def shape():
    return model_named("plain").architecture


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


def assert_refused(shape, reason, failure=DeviceError):
    environment = create_engine(shape, "auto").environment
    assert environment["device"] == "cpu"
    assert reason in environment["reason"]
    with pytest.raises(failure) as refusal:
        create_engine(shape, "cuda")
    assert str(refusal.value) == f"The device 'cuda' cannot be used, since {environment['reason']}."
    assert "\n" not in str(refusal.value)


def test_auto_takes_a_gpu_and_records_it(emulator, cupy, shape):
    environment = create_engine(shape, "auto").environment
    versions = environment.pop("versions")
    assert environment == {
        "device": "cuda",
        "reason": "a GPU is usable",
        "threads": 1,
        "gpu": "emulator",
        "gpu_number": 0,
        "compute_capability": "8.0",
        "gpu_memory_bytes": 2 << 30,
    }
    assert (versions["cuda_driver"], versions["cupy"]) == ("12.4", cupy.__version__)
    assert versions["cuda_runtime"][:3] == versions["nvrtc"][:3] == "12."


def test_auto_keeps_the_dynamics_of_a_large_cell_on_the_cpu(emulator):
    atoms = emt_frames(1, seed=0)[0].to_atoms() * (7, 7, 7)
    atoms.calc = NEPCalculator(model_named("plain"))
    assert len(atoms.get_forces()) > 1000
    assert atoms.calc.environment["device"] == "cpu"
    assert not emulator.calls


def test_without_a_driver_cupy_is_not_imported():
    script = (
        "import ctypes, sys\n"
        "from pygnep.backends.choice import create_engine\n"
        "from pygnep.model import Architecture\n"
        "load = ctypes.CDLL\n"
        "ctypes.CDLL = lambda name: load('absent-' + name)\n"
        "print(create_engine(Architecture(('H',), (4,), (4,), (1, 1), (1, 1), 1, 1)).environment['reason'])\n"
        "print('cupy' in sys.modules)\n"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.splitlines() == ["this machine has no NVIDIA driver", "False"]


@pytest.mark.parametrize(
    ("driver", "cards", "extra"),
    [(12080, [(9, 0)], "cuda12"), (13000, [(7, 5), (12, 0)], "cuda13"), (13000, [(8, 0), (7, 0)], "cuda12")],
)
def test_without_cupy_the_hint_suits_the_driver_and_the_cards(emulator, shape, monkeypatch, driver, cards, extra):
    emulator.driver_version, emulator.capabilities = driver, cards
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_refused(shape, f"CuPy is not installed (pip install 'aiida-gnep[{extra}]')")


def test_with_a_cupy_that_cannot_be_imported(emulator, shape, monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text(
        "raise ImportError('\\n====\\nadvice') from OSError('libcudart.so: no such file')"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy")
    assert_refused(shape, "CuPy cannot be imported (libcudart.so: no such file)")


@pytest.mark.parametrize(
    ("setting", "value", "reason"),
    [
        ("driver_version", 11080, "the driver supports CUDA 11.8, and CUDA 12 is needed"),
        ("capabilities", [], "no GPU is visible to this process (CUDA_ERROR_NO_DEVICE)"),
        ("failures", {"cudaGetDeviceCount": stand_in.UNKNOWN}, "CuPy cannot reach the GPU (cudaErrorUnknown"),
        ("failures", {"cudaSetDevice": stand_in.UNAVAILABLE}, "does not start (cudaErrorDevicesUnavailable"),
        ("failures", {"cuModuleLoadData": stand_in.INVALID_IMAGE}, "does not start (CUDA_ERROR_INVALID_IMAGE"),
        ("failures", {"cudaMemsetAsync": stand_in.ILLEGAL_ADDRESS}, "does not start (cudaErrorIllegalAddress"),
        ("edit", lambda code: "#error no such card", "the kernels do not compile for this GPU and model ("),
    ],
)
def test_with_a_broken_machine(emulator, shape, setting, value, reason):
    setattr(emulator, setting, value)
    assert_refused(shape, reason)


def test_with_a_cupy_for_cuda_13(emulator, cupy, shape, monkeypatch):
    monkeypatch.setattr(cupy.cuda.runtime, "runtimeGetVersion", lambda: 13000)
    assert_refused(
        shape, "built for CUDA 13 (update the driver, or uninstall this CuPy and pip install 'aiida-gnep[cuda12]')"
    )
    emulator.driver_version = 13000
    monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", raising(RuntimeError("libnvrtc.so.13")))
    assert_refused(shape, "cannot find the CUDA compiler NVRTC (pip install 'aiida-gnep[cuda13]')")


@pytest.mark.parametrize(
    ("nvrtc", "targets", "card", "cure"),
    [
        ((12, 4), (50, 70, 80, 90), (12, 0), "pip install --upgrade nvidia-cuda-nvrtc-cu12"),
        ((12, 8), (50, 90, 100, 120), (10, 3), "pip install --upgrade nvidia-cuda-nvrtc-cu12"),
        ((12, 9), (50, 90, 103, 121), (11, 0), "uninstall this CuPy and pip install 'aiida-gnep[cuda13]'"),
        ((13, 0), (75, 90, 121), (7, 0), "uninstall this CuPy and pip install 'aiida-gnep[cuda12]'"),
        ((12, 9), (50, 90, 121), (3, 7), "the card is too old"),
    ],
)
def test_nvrtc_must_know_the_card(emulator, cupy, shape, monkeypatch, nvrtc, targets, card, cure):
    emulator.capabilities = [card]
    monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", lambda: nvrtc)
    monkeypatch.setattr(cupy.cuda.nvrtc, "getSupportedArchs", lambda: targets)
    assert_refused(shape, f"cannot compile for the emulator, of compute capability {card[0]}.{card[1]} ({cure})")


def test_the_installed_nvrtc_knows_blackwell(emulator, shape):
    emulator.capabilities = [(12, 0)]
    assert create_engine(shape, "cuda").environment["compute_capability"] == "12.0"


@pytest.mark.parametrize("function", ["cudaMalloc", "cudaSetDevice", "cuModuleLoadData"])
def test_with_a_full_gpu(emulator, shape, function):
    emulator.failures[function] = stand_in.OUT_OF_MEMORY
    assert_refused(shape, "the GPU is out of memory", OutOfMemoryError)


def test_a_gpu_that_computes_wrongly_is_not_used(emulator, shape):
    emulator.flags, emulator.edit = ("-O0",), lambda code: code.replace("{-G.x, -G.y, -G.z}", "{-G.x, -G.y, G.z}")
    assert_refused(shape, "the GPU's forces differ from the CPU's")


def test_a_failure_at_any_call_of_a_fit_is_a_device_error(emulator, shape):
    engine, data = create_engine(shape, "cuda"), LabelledSet(shape, emt_frames(2, seed=0), "float32")

    def fit():
        engine.graphs._graphs.clear()  # so that each fit makes the same calls
        trainer = Trainer(TrainSettings(optimizer="soap", batch=2), shape, engine, {"train": data})
        trainer.run_epoch()
        trainer.restore(trainer.arrays(), trainer.record)

    functions = ("cudaMemcpyAsync", "cudaMemsetAsync", "cudaStreamSynchronize", "cuLaunchKernel")
    emulator.calls_of.clear()
    fit()
    for function, calls in [(function, emulator.calls_of[function]) for function in functions]:
        assert calls > 2
        for emulator.calls_before_failure in range(0, calls, 1 + calls // 25):
            emulator.failures = {function: stand_in.LAUNCH_FAILED}
            with pytest.raises(
                DeviceError, match=r"The GPU failed \((cudaErrorLaunchFailure|CUDA_ERROR_LAUNCH_FAILED)"
            ):
                fit()


def test_what_a_kernel_would_misread_is_refused(any_gpu, shape):
    engine, model, frames = create_engine(shape, "cuda"), model_named("plain"), support.mixed_frames(shape.elements)
    loaded, weights = support.load(engine, model, frames), support.weights_on(engine, model)
    for scale in (model.scaler.astype("float32"), engine.xp.asarray(model.scaler), engine.xp.zeros(2, "float32")):
        with pytest.raises(TypeError, match="Expected"):
            loaded.predict(weights._replace(scale=scale))
    with pytest.raises(TypeError, match="another precision"):
        engine.load(build_pairs(shape, frames, "float64"))
    with pytest.raises(ValueError, match="does not exist"):
        support.gradients_of(engine, loaded, weights, [support.paper_batch(frames, [0])._replace(frames=np.array([4]))])


def test_training_on_cuda_without_a_driver_fails_with_its_own_status(monkeypatch, tmp_path):
    monkeypatch.setattr(discovery, "has_driver", lambda: False)
    write_extxyz(tmp_path / "train.xyz", emt_frames(2, seed=0))
    (tmp_path / "gnep.in").write_text(support.PLAIN_KEYWORDS)
    outcome = CliRunner().invoke(main, ["train", str(tmp_path), "--device", "cuda"])
    assert outcome.exit_code == 3
    assert outcome.output == "Error: The device 'cuda' cannot be used, since this machine has no NVIDIA driver.\n"
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "device"
    assert not (tmp_path / "nep.txt").exists()
