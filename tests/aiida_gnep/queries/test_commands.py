"""What people type and hand in."""

import gzip
import os
import subprocess
import sys

import pytest
from markdown_it import MarkdownIt

from aiida_gnep import dataset_from_files
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.queries import describe, find_potentials, trace
from aiida_gnep.queries.model_card import model_card
from aiida_gnep.report.page import templates
from aiida_gnep.report.sections.provenance import lineage_rows
from pygnep import write_extxyz
from pygnep.errors import GnepError
from tests.aiida_gnep.queries.support import stored
from tests.aiida_gnep.workflows.test_campaign import Page

NAME = "<script>x</script> a'; b $(c) 100%_ [bold]{{ 7 * 7 }} | ![i](j) `k` _l_ &amp; \\"


@pytest.fixture
def renamed(released):
    name = released.label
    released.label = f"{NAME}\x1b[2J\n# end"
    yield released
    released.label = name


@pytest.fixture(scope="module")
def potential(make):
    return make.potential(stored(make.frames(1)), elements=["Rb"])


def test_a_name_stays_text_on_the_terminal_and_in_filters(renamed, potential, cli):
    pk = renamed.pk
    for arguments in (["list", "--name", NAME], ["show", renamed.label], ["diff", pk, potential.pk]):
        printed = cli(*arguments)
        assert f"{NAME}\\x1b[2J\\n# end" in printed
        assert "\x1b" not in printed
    assert cli("show", pk, "--json")["name"] == renamed.label
    assert len(find_potentials(name="100%_")) == 2
    assert find_potentials(name="1%0") == find_potentials(name="1_0") == []
    for pattern in ("%", "<script>%", renamed.uuid[:4] + "_", "\x1b[2J", "x" * 5000, "9" * 30, "\udcff"):
        printed = cli("show", pattern, status=2)
        assert "is not a file, nor a PK" in printed
        assert "\x1b" not in printed


def test_a_name_stays_text_in_the_model_card(renamed):
    facts = describe(renamed.outputs.potential) | {"reasons": [NAME]}
    html = MarkdownIt("commonmark").enable("table").render(model_card(facts, describe(renamed)))
    assert Page(html).text.count(NAME) == 2
    assert not {tag for tag, _ in Page(html).tags} & {"script", "img", "a", "em"}
    assert html.count("<h1>") == 1


def test_a_file_name_stays_text_in_the_lineage(make, tmp_path):
    write_extxyz(tmp_path / "<script>a'; b $(c).xyz", make.frames(1))
    potential = make.potential(dataset_from_files(next(tmp_path.iterdir())))
    picture = templates().get_template("sections/lineage.html.j2")
    page = Page(picture.render(lineage=lineage_rows(potential, None), active_learning=None, splits=[]))
    assert "<script>a'; b $(c).xyz" in page.text
    assert "script" not in {tag for tag, _ in page.tags}


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: "\n\n".join(line.strip().replace(" ", "\t") for line in text.splitlines()).encode(),
        lambda text: gzip.compress(text.replace("e-0", "D-0").encode()),
    ],
)
def test_a_rewritten_copy_is_traced(potential, tmp_path, rewrite):
    (tmp_path / "nep.txt").write_bytes(rewrite(potential.get_text()))
    answer = trace(tmp_path / "nep.txt")
    assert (answer["uuid"], answer["match"]) == (potential.uuid, "numbers")


def test_one_changed_digit_is_another_potential(potential, tmp_path, cli):
    text = potential.get_text()
    at = text.rindex("e") - 1
    (tmp_path / "nep.txt").write_text(f"{text[:at]}{(int(text[at]) + 1) % 10}{text[at + 1 :]}")
    with pytest.raises(GnepError, match="no potential in this profile"):
        trace(tmp_path / "nep.txt")
    cli("trace", tmp_path / "nep.txt", status=1)
    (tmp_path / "nep.txt").write_text(text[: len(text) // 2])
    assert "Copy the whole nep.txt again" in cli("trace", tmp_path / "nep.txt", status=2)


def test_the_trained_potential_goes_before_a_stored_copy(potential, tmp_path, cli):
    respaced = potential.get_text().replace("\n ", "\n")
    copy = PotentialData.from_text(respaced).store()
    (tmp_path / "nep.txt").write_text(respaced)
    assert describe(str(tmp_path))["uuid"] == potential.uuid
    assert "given as a file" in cli("show", copy.pk)
    assert "No known setting differs" in cli("diff", copy.pk, potential.pk)
    cli("export", copy.pk, "--out", tmp_path / "out")
    assert "not validated" in (tmp_path / "out" / "model_card.md").read_text()


def test_a_name_that_fits_twice_is_refused(make, tmp_path, cli):
    write_extxyz(tmp_path / "a.xyz", make.frames(1))
    first, second = (dataset_from_files(tmp_path / "a.xyz") for _ in range(2))
    first.label = "named twice"
    assert "a.xyz" in cli("show", "named twice")
    second.label = first.label
    assert second.uuid[:8] in cli("show", "named twice", status=2)
    assert "not a campaign, potential" in cli("show", first.creator.pk, status=2)


def test_export_loses_nothing(potential, make, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / f"Rb-{potential.uuid[:8]}"
    for _ in range(2):
        cli("export", potential.pk, "--json")
    assert sorted(path.name for path in folder.iterdir()) == ["model_card.md", "nep.txt", "provenance.aiida"]
    other = make.potential(stored(make.frames(1)))
    assert "would be lost" in cli("export", other.pk, "--out", folder, status=2)
    assert (folder / "nep.txt").read_text() == potential.get_text()

    running = make.work_chain("gnep.campaign")
    unfinished = make.potential(make.dft(caller=running)[1])
    assert f"Campaign {running.pk} has not ended" in cli("export", unfinished.pk, "--out", "new", status=2)
    assert not (tmp_path / "new").exists()


def test_a_query_makes_no_profile(tmp_path):
    command = [sys.executable, "-c", "from aiida_gnep.cli import main; main()", "list"]
    done = subprocess.run(command, env=os.environ | {"AIIDA_PATH": str(tmp_path)}, capture_output=True, text=True)
    assert (done.returncode, "AiiDA has no profile" in done.stderr) == (2, True)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
