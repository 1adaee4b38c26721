"""Imports an archive into a new profile, and asks every query about it: `answers.py ARCHIVE`."""

import hashlib
import json
import re
import sys
from html.parser import HTMLParser
from pathlib import Path

from aiida import orm
from aiida.cmdline.commands.cmd_verdi import verdi
from aiida.tools.archive import import_archive
from aiida.tools.archive.abstract import get_format
from click.testing import CliRunner

from aiida_gnep import write_results
from aiida_gnep.cli import main
from aiida_gnep.profile import load_or_create_profile

NAMES = ("released campaign", "released loop")


class Page(HTMLParser):
    """The visible words, and the descriptions of the pictures."""

    def __init__(self, html):
        super().__init__()
        self.lines = []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        if tag == "img":
            self.lines.append(f"[{dict(attributes)['alt']}]")

    def handle_data(self, data):
        if self.cdata_elem is None and data.strip():
            self.lines.append(" ".join(data.split()))


def without_pks(answer):
    if isinstance(answer, dict):
        return {key: without_pks(value) for key, value in answer.items() if key != "pk"}
    return [without_pks(item) for item in answer] if isinstance(answer, list) else answer


def ask(*words):
    for flags, kind in ((["--json"], "json"), ([], "text")):
        result = CliRunner().invoke(main, [*words, *flags], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        answer = without_pks(json.loads(result.stdout)) if flags else re.sub(r"\(pk \d+\)", "(pk)", result.stdout)
        answers[kind].setdefault(words[0], {})[" ".join(words[1:])] = answer


def first_of(kind, campaign):
    return min((node for node in campaign.called_descendants if node.process_label == kind), key=lambda n: n.ctime)


def loads(node):
    try:
        return node.process_class.__name__
    except ValueError as error:
        return str(error)


load_or_create_profile()
import_archive(sys.argv[1])
answers = {"json": {"summary": {}, "files": {}}, "text": {"report": {}, "model_card": {}}}
for options in ([], ["--final"], ["--best"], ["--system", "Cu-Au", "--name", "loop", "--verdict", "none"]):
    ask("list", *options)
ask("diff", *NAMES)
for name in NAMES:
    campaign, folder = orm.load_node(label=name), Path(name.split()[1])
    outputs = campaign.outputs
    write_results(campaign, folder)
    answers["json"]["summary"][name] = without_pks(json.loads((folder / "summary.json").read_text()))
    answers["text"]["report"][name] = "\n".join(Page((folder / "report.html").read_text()).lines)
    ask("trace", f"{folder}/nep.txt")
    ask("show", name)
    for node in (outputs.potential, outputs.committee.train_set, first_of("AseLabelCalculation", campaign)):
        ask("show", node.uuid)
    ask("diff", *sorted(member.uuid for member in outputs.members.values()))
    ask("export", name, "--out", f"{folder}/export")
    answers["text"]["model_card"][name] = (folder / "export/model_card.md").read_text()
    with get_format().open(folder / "export/provenance.aiida", "r") as exported:
        nodes = exported.querybuilder().append(orm.Node, project="uuid").all(flat=True)
    answers["json"]["files"][name] = {"provenance.aiida": dict.fromkeys(sorted(nodes), True)} | {
        file: hashlib.sha256((folder / file).read_bytes()).hexdigest() for file in ("nep.txt", "export/nep.txt")
    }
processes = orm.QueryBuilder().append(orm.ProcessNode).all(flat=True)
answers["process_classes"] = {node.process_type: loads(node) for node in processes}
one_of_each = {node.process_type: str(node.pk) for node in processes}.values()
result = CliRunner().invoke(verdi, ["process", "show", *one_of_each], catch_exceptions=False)
assert result.exit_code == 0, result.output
Path("answers.json").write_text(json.dumps(answers))
