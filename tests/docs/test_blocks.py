"""Every block of the manual is run, or says what it needs. docs/testing.md has the rules."""

import ast
import json
import re
import shlex
import shutil
import sys

import pytest
import yaml
from ase.calculators.emt import EMT
from ase.io import read
from ase.optimize import BFGS

from aiida_gnep.campaign.file import read_campaign
from aiida_gnep.campaign.nodes import read_nodes
from tests.docs.pages import PAGES, ROOT, Block, blocks_of, name_of
from tests.docs.samples import write_samples
from tests.docs.terminal import Terminal, commands_of, load_program
from tests.released.support import COPIES, FIXTURES, recorded

RELEASE = "8499124"
TUTORIAL = ROOT / "docs/tutorial.md"
NEEDS = {"cluster", "demo", "GPU", "GPUMD", "VASP"}
# A page with one of these gets the tutorial's files and profile. Any other can be tested without waiting for them.
FROM_THE_TUTORIAL = re.compile(r"\bal\.cif|aluminium|results/nep\.txt|load_profile|verdi ")


def follow(blocks, terminal):
    for block in blocks:
        try:
            run_block(block, terminal)
        except Exception as error:
            error.add_note(f"The block is at {block.place}.")
            raise


def run_block(block, terminal):
    assert set(block.needs) <= NEEDS, f"a block may only need one of {NEEDS}"
    assert block.file or block.language in ("sh", "python", "yaml", "text"), "name the block's language"
    if block.file:
        (terminal.folder / block.file).write_text(block.text)
    if block.language == "yaml":
        check_campaign(block.text, terminal.folder)
    elif block.language == "python":
        (ast.parse if block.needs else terminal.python)(block.text)
    elif block.language == "sh":
        (parse_our_commands if block.needs else terminal.shell)(block.text)


def check_campaign(text, folder):
    """A fragment first gets the blocks that it cannot do without."""
    content = yaml.safe_load(text)
    if "active_learning" in content and "reference" not in content:
        text += "reference: {engine: ase}\n"
    if not {"data", "active_learning", "crystals", "structures"} & {*content, *content.get("reference", ())}:
        text += "data: {train: train.xyz}\n"
    (folder / "block.yaml").write_text(text)
    read_nodes(read_campaign(folder / "block.yaml"))


def parse_our_commands(script):
    for line in commands_of(script):
        match shlex.split(line, comments=True):
            case ["aiida-gnep" | "pygnep" as program, name, *arguments]:
                load_program(program).get_command(None, name).make_context(name, arguments)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    write_samples(folder)
    return folder


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    return follow_tutorial(blocks_of(TUTORIAL), tmp_path_factory)


def follow_tutorial(blocks, tmp_path_factory):
    """The terminal of a reader who has followed it, with no profile and no file to begin with."""
    clone = tmp_path_factory.mktemp("clone")
    (clone / ".venv/bin").mkdir(parents=True)
    (clone / ".venv/bin/activate").write_text(f"export VIRTUAL_ENV={shlex.quote(sys.prefix)}\n")
    terminal = Terminal(clone, tmp_path_factory.mktemp("home"))
    # The last block replaces a line of the campaign file.
    *steps, swap = blocks
    for block in steps:
        run_block(block, terminal)
    campaign = (terminal.folder / "campaign.yaml").read_text()
    swapped, count = re.subn(r"^reference:.*\n", swap.text, campaign, flags=re.MULTILINE)
    assert count == 1
    check_campaign(swapped, terminal.folder)
    return terminal


@pytest.fixture
def terminal_for(samples, tmp_path, request):
    def make(blocks):
        aiida_path = tmp_path
        if any(FROM_THE_TUTORIAL.search(block.text) for block in blocks if not block.needs):
            tutorial = request.getfixturevalue("tutorial")
            aiida_path = tutorial.environment["AIIDA_PATH"]
            shutil.copytree(tutorial.folder, tmp_path, dirs_exist_ok=True)
        shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
        for name in ("examples", "workflows"):
            shutil.copytree(ROOT / name, tmp_path / name)
        return Terminal(tmp_path, aiida_path)

    return make


def test_the_tutorial_ends_as_it_says(tutorial):
    summary = json.loads((tutorial.folder / "results/summary.json").read_text())
    assert (summary["verdict"], summary["active_learning"]["stop"]["reason"]) == ("passed", "converged")
    assert [notice for notice in summary["notices"] if notice.startswith("Training data")] == []
    assert "All checks" in (tutorial.folder / "results/report.html").read_text()
    (shown,) = (block.text for block in blocks_of(TUTORIAL) if block.language == "text")
    printed = re.sub(r"\d+", "N", tutorial.output)
    assert [line for line in re.sub(r"\d+", "N", shown).splitlines() if line not in printed] == []


def test_the_tutorials_vacancy_energy_is_that_of_emt(tutorial):
    atoms = read(tutorial.folder / "al.cif").repeat(3)
    atoms.calc = EMT()
    energy_per_atom = atoms.get_potential_energy() / len(atoms)
    del atoms[0]
    BFGS(atoms, logfile=None).run(fmax=0.01)
    expected = atoms.get_potential_energy() - len(atoms) * energy_per_atom
    assert f"EMT itself gives {expected:.2f} eV" in TUTORIAL.read_text()
    assert float(re.search(r"Vacancy energy: (\S+) eV", tutorial.output)[1]) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("page", [page for page in PAGES if page != TUTORIAL and blocks_of(page)], ids=name_of)
def test_the_blocks_of_a_page_run(page, terminal_for):
    follow(blocks_of(page), terminal_for(blocks_of(page)))


def released_pages():
    """The release's pages that have blocks which the manual has since lost. The tests above run all the others."""
    for name, stored in recorded(RELEASE, "manual").items():
        if name == "docs/benchmarks.md":  # Its scripts are for developers, and are not installed.
            continue
        blocks = [Block(**block) for block in stored]
        today = {block.text for block in blocks_of(ROOT / name)} if (ROOT / name).exists() else set()
        if lost := [block for block in blocks if block.text not in today and block.language != "text"]:
            stand_alone = all(block.needs or (block.language == "yaml" and not block.file) for block in lost)
            yield pytest.param(name, lost if stand_alone and ROOT / name != TUTORIAL else blocks, id=name)


@pytest.mark.parametrize(("name", "blocks"), list(released_pages()))
def test_the_blocks_of_the_last_release_still_run(name, blocks, terminal_for, tmp_path_factory):
    if ROOT / name == TUTORIAL:
        follow_tutorial(blocks, tmp_path_factory)
        return
    terminal = terminal_for(blocks)
    for folder in ("examples", "workflows"):
        shutil.copytree(FIXTURES / RELEASE / COPIES / folder, terminal.folder / folder, dirs_exist_ok=True)
    follow(blocks, terminal)


@pytest.mark.parametrize(
    ("markdown", "complaint"),
    [
        ("```\nls\n```", "language"),
        ("    ls", "language"),
        ("<!-- needs: patience -->\n```sh\nls\n```", "may only need"),
        ("<!-- needs: GPU -->\n```sh\npygnep selftest --gpu\n```", "--gpu"),
        ("```sh\nfalse\n```", "status 1"),
        ("```sh\npygnep inspect absent.xyz\n```", "status 2"),
        ("```sh\npip install '.[quantum]'\n```", "extras"),
        ("```python\n1 / 0\n```", "ZeroDivisionError"),
        ("```yaml\ntraining: {epochs: 3}\n```", "epochs"),
    ],
)
def test_a_broken_block_is_noticed(markdown, complaint, tmp_path):
    (tmp_path / "page.md").write_text(markdown + "\n")
    with pytest.raises(Exception, match=complaint):
        follow(blocks_of(tmp_path / "page.md"), Terminal(tmp_path, tmp_path))
