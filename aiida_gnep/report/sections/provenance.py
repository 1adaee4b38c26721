"""The rows of the report's lineage picture: labels, data, committee and result of each round."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aiida import orm

from aiida_gnep.data.graph import Answer, rows_by
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.queries import wording
from aiida_gnep.queries.catalogue import records_where, rmse_of
from aiida_gnep.queries.labels import Sources, engine_name, sources_of
from aiida_gnep.queries.lineage import FITTED, potentials_where, trainings_of, warm_start_chain
from pygnep.wording import counted

_LONGEST_LINE = 28


@dataclass(frozen=True)
class Row:
    """A row shows one round, in boxes of two lines of text."""

    round: int | None
    labels: tuple[str, str]
    data: tuple[str, str]
    committee: tuple[str, str]
    result: tuple[str, str]
    verdict: str | None
    warm_start: str | None
    """This is the start of the UUID of the potential that this one started from."""
    explored: bool


def lineage_rows(potential: PotentialData, history: Mapping[str, Any] | None) -> list[Row]:
    """Returns a row for each round that trained a potential."""
    entries: dict[str, Any] = {}
    for entry in history["rounds"] if history else ():
        entries.setdefault(entry["training"]["potential"], entry)
    records = records_where({"uuid": {"in": [*entries, potential.uuid]}})
    trainings = trainings_of(records)
    fitted = {pk: [each.sets[split] for split in FITTED if split in each.sets] for pk, each in trainings.items()}
    sources = sources_of({dataset for datasets in fitted.values() for dataset in datasets})

    rows: list[Row] = []
    before = Sources()
    for pk, record in records.items():
        now, entry, start = Sources(), entries.get(record["uuid"]), trainings[pk].start
        if start and not rows:
            # A file that was fine-tuned stands for the potential that wrote it.
            start = [*warm_start_chain(pk), start][1]
        for dataset in fitted[pk]:
            now.calculations += sources[dataset].calculations
            now.files += sources[dataset].files
        rows.append(
            Row(
                round=entry["round"] if entry else None,
                labels=_new_labels(now.calculations - before.calculations, now.files - before.files),
                data=_data(record),
                committee=(f"Seed {record['seed']} chosen", record["uuid"][:8]),
                result=_result(record),
                verdict=record["verdict"],
                warm_start=potentials_where({"id": start}, "uuid")[0][0][:8] if start else None,
                explored=bool(rows and entry and entry["selection"]),
            )
        )
        before = now
    return rows


def _new_labels(calculations: Counter[str], files: Counter[str]) -> tuple[str, str]:
    types = rows_by("uuid", calculations, orm.CalcJobNode, "process_type").values()
    named = [wording.calculation_counts({"engine": engine_name(kind)} for (kind,) in types)] if types else []
    if files:
        one_name = len(files) == 1 and not named
        named.append((next(iter(files)) or "a script") if one_name else counted(len(files), "file"))
    source = ", ".join(named)
    shown = source if len(source) <= _LONGEST_LINE else f"{source[: _LONGEST_LINE - 1]}…"
    return counted(calculations.total() + files.total(), "labelled frame"), shown


def _data(record: Answer) -> tuple[str, str]:
    frames = {split: dataset["frames"] for split, dataset in record["datasets"].items()}
    return counted(frames["train"], "train frame"), f"{frames.get('validation', 'none')} held out for validation"


def _result(record: Answer) -> tuple[str, str]:
    split = record["measured_on"]
    name = "before the refit" if split == "validation" and record["refit"] else f"{split} set"
    error = f"{name}: {wording.figure(1000 * (rmse_of(record, 'force') or 0))} meV/Å"
    return f"Validation {record['verdict']}" if record["verdict"] else "Not validated", error
