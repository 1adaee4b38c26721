"""The tables after a ``<!-- keys: NAME -->`` marker list what the code has, and nothing else."""

import re
from collections import defaultdict
from importlib.metadata import entry_points

import pytest
from aiida.engine import BaseRestartWorkChain, CalcJob

import aiida_gnep
import pygnep
from aiida_gnep import queries
from aiida_gnep.campaign.schema import (
    ActiveLearningBlock,
    CampaignSettings,
    ComputeBlock,
    Crystal,
    DataBlock,
    OrderingBlock,
    ReferenceBlock,
    TrainingBlock,
)
from aiida_gnep.cli.options import INTERRUPTED
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.protocols import PROTOCOLS, load_protocol
from aiida_gnep.workflows.validate_inputs import ValidationBlock
from pygnep.simulation.job import Job, Run, Stage
from pygnep.training.defaults import tuned_defaults
from pygnep.training.settings import TrainSettings
from pygnep.validation.eos import EosSettings
from pygnep.validation.rdf import RdfSettings
from pygnep.validation.stability import StabilitySettings
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.verdict import Tolerances
from tests.docs.pages import PAGES, key_tables, spans_of
from tests.docs.terminal import load_program

TABLES = defaultdict(list)
for page in PAGES:
    for name, (header, *rows) in key_tables(page):
        TABLES[name] += [dict(zip([cell.strip("`") for cell in header], row, strict=True)) for row in rows]

CODE_SPANS = {span.content for page in PAGES for span in spans_of(page) if span.type == "code_inline"}
COMMANDS = {
    f"{program} {name}": command
    for program in ("aiida-gnep", "pygnep")
    for name in load_program(program).list_commands(None)
    if not (command := load_program(program).get_command(None, name)).hidden
}


def defaults(model):
    return {name: None if field.is_required() else field.default for name, field in model.model_fields.items()}


def by_protocol(values):
    return {"Default": values("balanced")} | {protocol: values(protocol) for protocol in PROTOCOLS}


def of_check(kind, model):
    return by_protocol(lambda protocol: defaults(model) | load_protocol("validation", protocol).get(kind, {}))


def of_engine(engine):
    def values(protocol):
        settings = resolve_settings(engine, protocol).model_dump(
            exclude={"engine", "md", "spin_reason", "spin_in_molecules"}
        )
        tags = ("encut", "ediff", "prec") if engine == "vasp" else ()
        return settings | {f"incar.{tag}": settings["incar"][tag] for tag in tags}

    return by_protocol(values)


def of_keywords():
    paper = defaults(TrainSettings)
    tuned = paper | tuned_defaults(TrainSettings()) | {"batch": None, "epoch": None}
    return {"Default": tuned, "tuned": tuned, "paper": paper}


def of_committee():
    committee = load_protocol("committee")
    shared = {key: committee[key] for key in ("validation_fraction", "split_seed")}
    return {"Default": defaults(TrainingBlock) | shared}


MODELS = {
    "campaign": CampaignSettings,
    "data": DataBlock,
    "compute": ComputeBlock,
    "reference": ReferenceBlock,
    "crystals": Crystal,
    "order_sites": OrderingBlock,
    "active_learning": ActiveLearningBlock,
    "validation": ValidationBlock,
    "tolerances": Tolerances,
    "job": Job,
    "run": Run,
    "stage": Stage,
}
# For each table and each of its columns of defaults, the values by key. None is a default that is not a plain value.
SETTINGS = {name: {"Default": defaults(model)} for name, model in MODELS.items()} | {
    "training": of_committee(),
    "gnep.in": of_keywords(),
    "eos": of_check("eos", EosSettings),
    "rdf": of_check("rdf", RdfSettings),
    **{kind: of_check(kind, check.settings) for kind, check in CASE_CHECKS.items() if check.relaxation},
    "stability": of_check("stability", StabilitySettings),
    "md": by_protocol(lambda protocol: resolve_settings("cp2k", protocol).md.model_dump()),
    **{engine: of_engine(engine) for engine in ("ase", "cp2k", "vasp")},
}


def keys_of(row):
    return re.findall(r"`(.+?)`", next(iter(row.values())))


def as_words(value):
    """A cell and a default in one form, so that `8 4` is (8.0, 4.0) and 1e-5 is 0.00001."""
    words = " ".join(map(str, value)) if isinstance(value, tuple) else str(value).strip("`")
    return [float(word) if re.fullmatch(r"[\d.]+(e-\d+)?", word) else word.lower() for word in words.split()]


def is_plain(value):
    return isinstance(value, str | int | float | tuple) and value not in ("", ())


def test_every_marked_table_is_tested():
    assert set(TABLES) == {*SETTINGS, "commands", "statuses", "job codes", "work chain codes"}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_table_has_the_keys_and_defaults_of_the_code(name):
    columns = SETTINGS[name]
    documented = [key for row in TABLES[name] for key in keys_of(row)]
    assert sorted(documented) == sorted(set(columns["Default"]) - {"format_version"})
    for row in TABLES[name]:
        keys = keys_of(row)
        for column in columns.keys() & row.keys():
            values = [columns[column][key] for key in keys]
            if all(map(is_plain, values)):
                cells = row[column].split(", ")
                assert list(map(as_words, cells)) == list(map(as_words, values)), f"{keys}, column {column}"


def test_the_table_of_commands_is_complete():
    assert sorted(key for row in TABLES["commands"] for key in keys_of(row)) == sorted(COMMANDS)


def test_every_option_is_mentioned():
    words = {word for page in PAGES for word in re.findall(r"-[\w-]+", page.read_text())}
    options = {
        name: [each.opts for each in command.params if each.opts[0][0] == "-" and not each.hidden]
        for name, command in COMMANDS.items()
    }
    assert [(name, flags) for name in options for flags in options[name] if not words & set(flags)] == []


def test_commands_within_sentences_exist():
    for span in CODE_SPANS:
        if re.match(r"(aiida-gnep|pygnep) \w", span):
            program, name, *_ = span.split()
            command = load_program(program).get_command(None, name)
            assert command, span
            assert set(re.findall(r"--[\w-]+", span)) <= {flag for each in command.params for flag in each.opts}, span


def test_every_public_name_is_mentioned():
    mentioned = {span.partition("(")[0] for span in CODE_SPANS}
    assert {*pygnep.__all__, *aiida_gnep.__all__, *queries.__all__} - mentioned == set()


def test_the_exit_statuses_are_those_of_the_errors():
    errors = [pygnep.GnepError, *pygnep.GnepError.__subclasses__()]
    assert {int(row["Status"]) for row in TABLES["statuses"]} == {0, INTERRUPTED, *(e.exit_status for e in errors)}


def own_exit_codes(group, base):
    return {
        (point.name, code.status, label)
        for point in entry_points(group=group)
        if point.name.startswith("gnep.")
        for label, code in point.load().exit_codes.items()
        if label not in base.exit_codes
    }


def test_the_exit_codes_of_jobs():
    documented = {(int(row["Code"]), row["Name"].strip("`")) for row in TABLES["job codes"]}
    assert documented == {code[1:] for code in own_exit_codes("aiida.calculations", CalcJob)}


def test_the_exit_codes_of_work_chains():
    documented, names = set(), []
    for row in TABLES["work chain codes"]:
        names = keys_of(row) or names
        documented |= {(name, int(row["Code"]), row["Name"].strip("`")) for name in names}
    assert documented == own_exit_codes("aiida.workflows", BaseRestartWorkChain)
