"""Write and read back, cut at any byte, change the spacing: the same frames, fewer with a notice, or a refusal."""

import gzip
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pygnep.errors import InputError
from pygnep.formats.extxyz.files import format_extxyz
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.formats.readers import read_frames, read_source
from pygnep.frames import Frame
from pygnep.model import ELEMENTS, Architecture, Model, Zbl
from pygnep.training.gnep_in import format_gnep_in, open_end_notice, read_gnep_in, settings_from_mapping
from tests.pygnep.formats.samples import CLEAN, assert_same_frames, parse_extxyz


def seeded(examples):
    return settings(derandomize=True, database=None, deadline=None, max_examples=examples)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("properties")

    def saved(content, name="file"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return saved


generators = st.integers(0, 2**32).map(np.random.default_rng)


@st.composite
def frames(draw, complete=False):
    """Numbers have all their digits, and some an exponent. A complete frame is periodic, with energy and forces."""
    rng, count = draw(generators), draw(st.integers(1, 3))
    pbc = np.array([complete or draw(st.booleans()) for _ in range(3)])
    cell = (np.diag(rng.uniform(4, 9, 3)) + rng.uniform(-1, 1, (3, 3))) * pbc.any()
    virial = rng.normal(0, 10 ** rng.uniform(-3, 3.5), (3, 3))
    forces = rng.normal(0, draw(st.sampled_from([3, 1e-5])), (count, 3))
    labels = {"energy": rng.normal(0, 1e4), "forces": forces, "virial": virial + virial.T}
    labels = {name: value for name, value in labels.items() if (complete and name != "virial") or draw(st.booleans())}
    return Frame(rng.integers(1, 119, count), rng.uniform(-9, 9, (count, 3)), cell, pbc, **labels)


def _line(form, *values):
    return " ".join(form(float(value)) for value in np.hstack(values)) + "\n"


def _atoms(frame, form):
    rows = zip(frame.symbols, frame.positions, frame.forces, strict=True)
    return "".join(f"{symbol} {_line(form, position, force)}" for symbol, position, force in rows)


def as_extxyz(frames, form):
    return re.sub(r"-?\d+\.\d+(e-?\d+)?", lambda number: form(float(number[0])), format_extxyz(frames))


def as_train_in(frames, form):
    text = f"{len(frames)}\n" + "".join(f"{len(frame)} {int(frame.virial is not None)}\n" for frame in frames)
    for frame in frames:
        virial = [] if frame.virial is None else frame.virial[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]]
        text += _line(form, frame.energy, virial) + _line(form, *frame.cell) + _atoms(frame, form)
    return text


def as_cfg(frames, form):
    text = ""
    for frame in frames:
        text += f"BEGIN_CFG\n Size\n {len(frame)}\n Supercell\n" + "".join(_line(form, row) for row in frame.cell)
        text += f" AtomData: type cartes_x cartes_y cartes_z fx fy fz\n{_atoms(frame, form)}"
        text += f" Energy\n {_line(form, frame.energy)}"
        if frame.virial is not None:
            text += (
                f" PlusStress: xx yy zz yz xz xy\n{_line(form, frame.virial[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]])}"
            )
        text += "END_CFG\n"
    return text


each_format = pytest.mark.parametrize("write", [as_extxyz, as_train_in, as_cfg])
some_frames = st.lists(frames(complete=True), min_size=1, max_size=2)


def respaced(text, random):
    text = re.sub(" +", lambda _: random.choice([" ", "\t", "    ", " \t "]), text)
    text = re.sub("\n", lambda _: random.choice(["\n", " \n", "\n  ", "\n\n"]), text)
    return text.replace("\n", random.choice(["\n", "\r\n", "\r"]))


@each_format
@seeded(10)
@given(some_frames, st.randoms(use_true_random=True))
def test_frames_come_back_whatever_the_spacing(saved, write, written, random):
    text = write(written, repr)
    for variant in (text, respaced(text, random)):
        assert_same_frames(read_frames(saved(variant)), written)


@each_format
@pytest.mark.parametrize(
    ("form", "unseen"),
    [(repr, 1e-10), ("{:.8f}".format, 1e-6), ("{:.6e}".format, 0)],
    ids=["shortest", "fixed", "exponent"],
)
@seeded(3)
@given(some_frames, st.randoms(use_true_random=True))
def test_a_cut_never_gives_other_numbers(saved, write, form, unseen, written, random):
    """``unseen`` is the worth of last digits that a whole file could lack too, as zeros that were not written."""
    text = write(written, form)
    whole = read_frames(saved(text))
    for end in [*random.sample(range(len(text)), 25), *range(len(text) - 25, len(text))]:
        try:
            reading = read_source(saved(text[:end]))
        except InputError:
            continue
        assert_same_frames(reading.frames, whole[: len(reading.frames)], tolerance=unseen)
        if len(reading.frames) < len(whole) and not reading.rejected:
            # A file cut between two frames is a whole file, unless its format has a count of frames.
            assert text[:end].strip() == write(written[: len(reading.frames)], form).strip()


def test_a_typed_file_needs_no_last_line_end(saved):
    reading = read_source(saved(CLEAN.rstrip()))
    assert_same_frames(reading.frames, parse_extxyz(CLEAN, "clean"))
    assert reading.remarks() == []
    for end in range(2, 7):
        with pytest.raises(InputError, match="truncated within the number"):
            read_frames(saved(CLEAN[:-end]))


def as_someone_writes_it(frame, choose):
    def number(value):
        return choose([repr(float(value)), f"{value:+.17E}", f"{value:.17e}".replace("e", "D")])

    def case(word):
        return choose([word, word.upper(), word.lower(), word.title()])

    gap, prefix = choose([" ", "\t", "    "]), choose(["", "REF_", "dft_"])
    columns = [("species:S:1", [[case(symbol)] for symbol in frame.symbols]), ("tag:S:1", [["x"]] * len(frame))]
    for name, rows in (("pos", frame.positions), (prefix + choose(["force", "forces"]), frame.forces)):
        if rows is not None:
            columns.insert(choose([0, 1, 2]), (f"{name}:R:3", [list(map(number, row)) for row in rows]))
    truth = choose([("F", "T"), ("false", "true"), ("0", "1")])
    keys = {"Properties": ":".join(name for name, _ in columns), "pbc": gap.join(truth[int(p)] for p in frame.pbc)}
    arrays = {"Lattice": frame.cell if frame.cell.any() else None, f"{prefix}energy": frame.energy}
    if frame.virial is not None:
        parts = choose([(slice(None),), ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])])
        for name in choose([["virial"], ["stress"], ["stress", "virial"]]) if frame.volume else ["virial"]:
            arrays[prefix + name] = (frame.virial if name == "virial" else -frame.virial / frame.volume)[parts]
    keys |= {key: gap.join(map(number, np.ravel(values))) for key, values in arrays.items() if values is not None}
    entries = [f'{case(key)}{choose(["=", " = "])}"{value}"' for key, value in keys.items()]
    entries.sort(key=lambda _: choose(range(9)))
    rows = [gap.join(word for _, values in columns for word in values[atom]) for atom in range(len(frame))]
    return "\n".join([f"{gap}{len(frame)}", gap.join(entries), *rows]) + choose(["\n", "\n\n"])


@seeded(40)
@given(st.lists(frames(), min_size=1, max_size=3), st.randoms(use_true_random=True))
def test_any_way_of_writing_extended_xyz_gives_the_same_frames(saved, written, random):
    choose = random.choice
    text = "".join(as_someone_writes_it(frame, choose) for frame in written)
    data = text.replace("\n", choose(["\n", "\r\n", "\r"])).encode(choose(["utf-8", "utf-8-sig", "utf-16"]))
    path = saved(choose([bytes, gzip.compress])(data), choose(["données.xyz", "TRAIN.XYZ", "train.txt"]))
    assert_same_frames(read_frames(path), written)


awkward_text = st.lists(st.sampled_from([*"aT1.-_ \t=,;#'\"\\[]{}é\u201c", "energy=1"]), max_size=6).map("".join)


@seeded(100)
@given(frames(), st.dictionaries(awkward_text, awkward_text, max_size=3), st.floats(0.01, 100), st.booleans())
def test_extended_xyz_is_written_and_read_to_the_last_digit(frame, info, weight, magnetic):
    frame = replace(frame, info=info, weight=weight, moments=frame.positions[:, 0] / 3 if magnetic else None)
    text = format_extxyz([frame])
    (found,) = parse_extxyz(text, "written")
    assert_same_frames([found], [frame], tolerance=0)
    assert np.array_equal(found.positions, frame.positions)
    assert np.array_equal(found.moments, frame.moments)
    assert found.info == info
    assert format_extxyz([found]) == text


@st.composite
def models(draw):
    elements = tuple(draw(st.lists(st.sampled_from(ELEMENTS), min_size=1, max_size=2, unique=True)))
    types, small = len(elements), st.integers(0, 1)
    table = (0.5, 1.5, *np.linspace(0.1, 0.8, 8).tolist()) * (types * (types + 1) // 2)
    zbl = draw(st.sampled_from([None, Zbl(1, 2), Zbl(1, 2, 0.7), Zbl(0, 0, table=table)]))
    sizes = (draw(st.tuples(small, small)), draw(st.tuples(small, small)), 2, draw(st.integers(1, 2)))
    shape = Architecture(elements, (5.0, 6.0)[:types], (4.0,) * types, *sizes, ("222",) * draw(small), zbl)
    rng = draw(generators)
    values = (rng.normal(size=size) for size in (shape.parameter_count, shape.descriptor_size, types))
    return Model(shape, *values, (100, 50))


@seeded(10)
@given(models(), st.randoms(use_true_random=True))
def test_a_potential_comes_back_whole_or_not_at_all(saved, model, random):
    model.architecture.blocks(model.parameters).output[:, -1] = 0  # nep.txt keeps this bias in the offsets.
    text = format_nep(model)
    whole = read_nep(saved(text))
    assert whole.parameters == pytest.approx(model.parameters, rel=1e-8)
    assert whole.offsets == pytest.approx(model.offsets)
    assert whole.scaler == pytest.approx(model.scaler, rel=1e-8)
    for variant in (respaced(text, random), text[:-1]):
        assert format_nep(read_nep(saved(variant))) == format_nep(whole)
    for end in [*random.sample(range(len(text) - 1), 20), *range(len(text) - 20, len(text) - 1)]:
        with pytest.raises(InputError):
            read_nep(saved(text[:end]))


keywords = st.fixed_dictionaries(
    {"epoch": st.integers(0, 10**6)},
    optional={
        "type": st.lists(st.sampled_from(ELEMENTS), min_size=1, max_size=3, unique=True),
        "cutoff": st.tuples(st.floats(5, 9), st.floats(2.5, 5)),
        "lambda_v": st.floats(0, 100),
        "start_lr": st.floats(1e-9, 1),
        "optimizer": st.sampled_from(["adam", "soap"]),
        "seed": st.integers(0, 2**63 - 1),
    },
)


@seeded(15)
@given(keywords, st.randoms(use_true_random=True))
def test_settings_come_back_and_a_cut_line_gets_a_notice(saved, mapping, random):
    text, expected = format_gnep_in(mapping), settings_from_mapping(mapping, "mapping")
    assert read_gnep_in(saved(text)) == read_gnep_in(saved(respaced(text, random))) == expected
    for end in range(len(text)):
        try:
            found = read_gnep_in(path := saved(text[:end]))
        except InputError:
            continue
        changed = [key for key in found.model_fields_set if getattr(found, key) != getattr(expected, key)]
        assert not changed or f"'{changed[0]}" in open_end_notice(path)
