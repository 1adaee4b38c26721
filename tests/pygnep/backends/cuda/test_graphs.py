"""Training steps that are replayed as CUDA graphs."""

import pytest

from pygnep.backends.choice import create_engine
from pygnep.backends.cuda import device
from pygnep.training.lockstep import run_epoch_together
from tests.pygnep.backends.cuda import stand_in, support
from tests.pygnep.backends.cuda.support import assert_same_fits, committee, small_sets

MODEL = support.model_named("plain")
SHAPE = MODEL.architecture
ONE = [{"batch": 1}]


def fitted(members, graphs, streamed=False, epochs=2):
    """The engine and the trainers, after their fits."""
    engine = create_engine(SHAPE, "cuda")
    engine.graphs.enabled = graphs
    if streamed:
        engine.xp.piece_bytes, engine.xp.free_bytes = 6000, lambda: 0
    trainers = committee(engine, small_sets(), [{"epoch": epochs} | own for own in members])
    for _ in range(epochs):
        if len(trainers) == 1:
            trainers[0].run_epoch()
        else:
            run_epoch_together(trainers)
    return engine, trainers


@pytest.mark.parametrize(
    ("members", "streamed"),
    [
        (ONE, False),
        ([{"optimizer": "adam", "batch": 1}], False),
        ([{"batch": 1}, {"optimizer": "adam"}, {"batch": 1, "epoch": 1}], False),
        ([{"optimizer": "adam"}] * 9, False),
        ([{}, {"optimizer": "adam"}], True),
    ],
    ids=["soap", "adam", "unlike members", "more members than a launch holds", "streamed in pieces"],
)
def test_graphs_and_plain_launches_give_the_same_bytes(any_gpu, monkeypatch, members, streamed):
    monkeypatch.setattr(device, "_MOST_UNAWAITED_COPIES", 4)
    _, expected = fitted(members, graphs=False, streamed=streamed, epochs=4)
    engine, found = fitted(members, graphs=True, streamed=streamed, epochs=4)
    assert engine.graphs.enabled
    assert max(graph.replays for graph in engine.graphs._graphs.values()) > 2, "no replay's results were kept"
    assert_same_fits(found, expected)


@pytest.mark.parametrize("fault", ["no update", "no loss", "stale values", "capture", "instantiation", "launch"])
def test_after_a_wrong_or_refused_graph_a_fit_goes_on_with_plain_launches(emulator, monkeypatch, caplog, fault):
    _, expected = fitted(ONE, graphs=False)
    functions = {
        "capture": "cudaStreamBeginCapture",
        "instantiation": "cudaGraphInstantiate",
        "launch": "cudaGraphLaunch",
    }
    if fault in functions:
        emulator.failures[functions[fault]] = stand_in.UNKNOWN
    elif fault == "stale values":
        send, filled = device.Device.send, set()

        def send_once(self, content, target):
            if target.data.ptr not in filled:
                send(self, content, target)
            filled.add(target.data.ptr)

        monkeypatch.setattr(device.Device, "send", send_once)
    else:
        emulator.replayed = lambda launches: launches[: -1 if fault == "no update" else 1]
    engine, found = fitted(ONE, graphs=True)
    assert_same_fits(found, expected)
    assert not engine.graphs.enabled
    (warning,) = caplog.messages
    assert ("the driver refused one" if fault in functions else "other results than plain launches") in warning


def test_the_check_at_the_start_uses_no_graph(emulator):
    create_engine(SHAPE, "cuda")
    assert emulator.calls["collect"] == 1
    assert not emulator.calls_of["cudaStreamBeginCapture"]


def test_a_gradient_is_computed_though_its_pass_is_given_up(any_gpu):
    engine, frames = create_engine(SHAPE, "cuda"), support.mixed_frames(SHAPE.elements)
    loaded, weights = support.load(engine, MODEL, frames), support.weights_on(engine, MODEL)
    batches = [support.paper_batch(frames, [index]) for index in (0, 1)]
    gradient = next(loaded.gradients(weights, batches, engine.xp.zeros(3)))
    assert gradient.get().tobytes() == support.gradients_of(engine, loaded, weights, batches)[0][0].tobytes()
