"""The field cases: files in the forms that users' files take, each with what a command must make of it."""

import json
import re
import shutil

import ase.io
import numpy as np
import pytest
from ase.formula import Formula
from click.testing import CliRunner

from pygnep.cli import main
from tests.conftest import SHARED_DATA

CASES = sorted(
    path.parent.relative_to(SHARED_DATA).as_posix() for path in SHARED_DATA.glob("field-cases*/*/expected.json")
)
VALUES = {"frames", "atoms", "symbols", "energy", "first_force", "first_position", "cell"}


def assert_agrees(found, expected):
    assert (found is None) == (expected is None)
    if expected is not None:
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-4)


def assert_values(images, expected):
    results = [atoms.calc.results if atoms.calc else {} for atoms in images]
    assert len(images) == expected.get("frames", len(images))
    if "atoms" in expected:
        assert list(map(len, images)) == expected["atoms"]
    if "symbols" in expected:
        each = isinstance(expected["symbols"], list)
        formulas = expected["symbols"] if each else [expected["symbols"]]
        found = [atoms.symbols.formula.count() for atoms in (images if each else images[:1])]
        assert found == [Formula(formula).count() for formula in formulas]
    if "energy" in expected:
        for result, energy in zip(results, expected["energy"], strict=True):
            assert_agrees(result.get("energy"), energy)
    firsts = {"first_force": results[0].get("forces", [None])[0], "first_position": images[0].positions[0]}
    for key, value in (firsts | {"cell": images[-1].cell.array}).items():
        if key in expected:
            assert_agrees(value, expected[key])


def test_no_case_is_missing(shared_data):
    assert len(CASES) >= 34 + 17


@pytest.mark.parametrize("case", CASES)
def test_field_case(shared_data, tmp_path, monkeypatch, case):
    folder = shutil.copytree(shared_data / case, tmp_path / case, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    expected, out = json.loads((folder / "expected.json").read_text()), tmp_path / "out.xyz"
    assert expected.keys() <= VALUES | {"command", "says", "may_refuse"}
    monkeypatch.chdir(folder)
    words = [word.replace("{out}", str(out)) for word in expected["command"][1:]]
    result = CliRunner().invoke(main, words, catch_exceptions=False)

    said = result.stdout + result.stderr
    may_refuse, has_values = expected.get("may_refuse", False), bool(VALUES & expected.keys())
    assert result.exit_code in ((0, 2) if may_refuse else (0,)), said
    if result.exit_code or ("says" in expected and not (may_refuse and has_values)):
        assert any(re.search(pattern, said, re.IGNORECASE) for pattern in expected["says"]), said
    if not result.exit_code and has_values:
        assert_values(ase.io.read(out, ":"), expected)
