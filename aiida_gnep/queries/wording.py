"""Phrases that the terminal, the model card and the report share."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from aiida_gnep.data.graph import Answer
from aiida_gnep.engines import DFT_CODES, ENGINES, is_emt, teacher_of
from aiida_gnep.labelling.precision import in_words, refinements
from pygnep.wording import counted

_UNUSED_KEYWORDS = ("validation_fraction", "prediction", "output_descriptor", "initial_model")


def words(value: Any) -> str:
    if isinstance(value, dict):
        shown = {key: item for key, item in value.items() if item not in (None, {}, []) and key != "format_version"}
        return ", ".join(f"{key} {words(item)}" for key, item in shown.items())
    if isinstance(value, list):
        return " ".join(map(words, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:g}" if isinstance(value, float) else str(value)


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def figure(value: float | None) -> str:
    return "-" if value is None else f"{value:#.3g}".rstrip(".")


def is_dft(engine: str) -> bool:
    return engine in DFT_CODES


def engine(name: str) -> str:
    return ENGINES[name].title if name in ENGINES else name


def method(level: Mapping[str, Any] | None) -> str:
    """Names a level of theory in a word or two."""
    if not level:
        return "unknown"
    if teacher := teacher_of(level):
        return f"NEP teacher {teacher[:8]}"
    detail = level.get("functional") or level.get("calculator") or ""
    return f"{engine(str(level.get('engine', '')))} {detail}".strip() or "recorded"


def not_dft(level: Mapping[str, Any] | None) -> str:
    """Returns a caveat about labels that another model gave, or nothing for other labels."""
    if teacher := teacher_of(level):
        return (
            f"The labels come from a NEP teacher, the nep.txt with the SHA-256 {teacher}, and not from DFT. "
            "The errors are against that teacher, whose own errors come on top."
        )
    if is_emt(level):
        return (
            "The labels come from ASE's EMT, an empirical model, and not from DFT. "
            "This potential imitates EMT: it shows the workflow and is not meant for research."
        )
    return ""


def level_of_theory(level: Mapping[str, Any] | None) -> str:
    """Describes a level of theory in full."""
    if teacher := teacher_of(level):
        rest = {key: value for key, value in (level or {}).items() if key not in ("engine", "calculator", "potential")}
        return ", ".join(filter(None, [f"a NEP teacher with the SHA-256 {teacher}", words(rest)]))
    return words(level) if level else "not recorded"


def teacher(found: Mapping[str, str]) -> str:
    """Names the potential that gave the labels."""
    return f"{found['name']} (potential {found['uuid']})" if found["name"] else f"potential {found['uuid']}"


def core(architecture: Mapping[str, Any]) -> str:
    """Describes the repulsive ZBL term of a potential."""
    if not (zbl := architecture.get("zbl")):
        return "none"
    if zbl.get("table"):
        return "flexible, with its own range for each pair of elements"
    typewise = f", or {zbl['typewise_factor']:g} times two covalent radii if less" if zbl.get("typewise_factor") else ""
    return f"up to {zbl['outer']:g} Å{typewise}"


def spin(state: Mapping[str, Any]) -> str:
    return f"{'on' if state['polarised'] else 'off'}, since {state['reason']}"


def precision(values: Mapping[str, Any]) -> str:
    """Describes the differences that a test of precision found, and the settings that it refined to get there."""
    refined = f", with {refinements(values['refined'])}" if values.get("refined") else ""
    return (in_words(values) or "not measured") + refined


def keywords(settings: Mapping[str, Any]) -> list[str]:
    """Returns the keywords that shaped the training, as lines of ``gnep.in``."""
    used = {key: value for key, value in settings.items() if value not in (None, []) and key not in _UNUSED_KEYWORDS}
    return [f"{key} {words(used[key])}" for key in sorted(used)]


def choice(search: Mapping[str, Any]) -> str:
    """Describes in short what a search chose."""
    parts = [
        f"{key} {words(search['keywords'][key])}" for key in ("cutoff", "l_max", "epoch") if key in search["keywords"]
    ]
    if prior := search["prior"]:
        parts.append({0: "no member", 1: "all members"}.get(prior["share"], "half the members") + " from the prior")
    return "; ".join(parts) or "the model as it was given"


def held_out(refit: str | None) -> str:
    """Says which fit the validation errors belong to, if that is not the potential's own."""
    if refit is None:
        return ""
    return (
        "The potential was refitted to the training and validation frames together. "
        f"The validation errors are those of the {'student' if refit == 'student' else 'best member'} before that."
    )


def set_name(split: str, *refits: str | None) -> str:
    """Names a row in a table of errors. After a refit, the validation errors are those of the fit before it."""
    return "validation, before the refit" if split == "validation" and any(refits) else split


def origin_of(record: Answer) -> str:
    """Describes a potential's seed, round and role in its campaign."""
    roles = {
        "final": "the final potential",
        "intermediate": "chosen, and later replaced",
        "member": "a member that was not chosen",
        "given": "given as a file, not trained in this profile",
    }
    parts = [f"{key} {record[key]}" for key in ("seed", "round") if record[key] is not None]
    return ", ".join([*parts, roles[record["role"]]])


def calculation_counts(calculations: Iterable[Answer]) -> str:
    engines = Counter(engine(entry["engine"]) for entry in calculations)
    return " and ".join(counted(number, f"{name} calculation") for name, number in sorted(engines.items()))


def label_sources(potential: Answer) -> list[str]:
    """Returns a sentence for each kind of source of a potential's labels."""
    sentences = []
    own = [entry for entry in potential["calculations"] if not entry["warm_start_only"]]
    if own:
        sentences.append(f"{_frames_of(own)} from {calculation_counts(own)}")
    for entry in potential["files"]:
        source = f"the file {entry['name']}" if entry["name"] else "a script"
        sentences.append(
            f"through the warm start only: {source}"
            if entry["warm_start_only"]
            else f"{_frames_of([entry])} from {source}"
        )
    if inherited := [entry for entry in potential["calculations"] if entry["warm_start_only"]]:
        sentences.append(f"through the warm start only: {calculation_counts(inherited)}")
    if absent := potential["absent_calculations"]:
        sentences.append(f"the files name {counted(len(absent), 'calculation')} that this profile does not hold")
    if any(record["role"] == "given" for record in potential["warm_start"]):
        sentences.append("the first potential of the warm start came as a file, and its data is unknown")
    elif any(record["role"] == "given" for teacher in potential["teachers"] for record in teacher["warm_start"]):
        sentences.append("a teacher started from a potential that came as a file, and its data is unknown")
    return sentences


def _frames_of(entries: list[Answer]) -> str:
    train, validation = (sum(entry[split] for entry in entries) for split in ("train", "validation"))
    return f"{train} train and {validation} validation frames"


def cost_notes(cost: Answer) -> list[str]:
    labels, total = cost["labels"], cost["total"]
    notes = [
        f"Labels: {labels['computed']} computed for the data and {labels['for_references']} for references; "
        f"{labels['reused']} reused from other work, at no cost here.",
        "Time is the programs' own wall time, and core hours are that time times the cores asked for.",
    ]
    if total["estimated"]:
        jobs = counted(total["estimated"], "job")
        notes.append(f"For {jobs} that printed no time it runs from upload to retrieval, waiting included.")
    if total["untimed"]:
        notes.append(f"It leaves out {counted(total['untimed'], 'job')} that never came back.")
    if not cost["complete"]:
        notes.append("An earlier campaign is not in this profile, and its cost is left out.")
    return notes


def cost_rows(cost: Answer) -> list[list[str]]:
    """Returns the name, jobs, time and core hours of each stage."""
    stages = {name: stage for name, stage in cost["stages"].items() if stage["jobs"]} | {"total": cost["total"]}
    return [
        [name, str(stage["jobs"]), duration(stage["seconds"]), f"{stage['core_seconds'] / 3600:.3f}"]
        for name, stage in stages.items()
    ]


def milli(value: float | None) -> str:
    """Formats a value in eV as meV, to three significant figures."""
    if value is None:
        return "-"
    return np.format_float_positional(1000 * value, 3, unique=False, fractional=False, trim="k").rstrip(".")
