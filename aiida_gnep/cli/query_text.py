"""Turns the answers of the queries into lines for a terminal."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from textwrap import wrap

from aiida_gnep.calculations.train import SPLITS
from aiida_gnep.cli.wording import MOST_ROWS, long_table
from aiida_gnep.data.graph import UNITS, Answer
from aiida_gnep.queries import wording
from aiida_gnep.queries.catalogue import fitted_frames, rmse_of
from aiida_gnep.queries.wording import figure
from pygnep.wording import counted, listed, table

_WIDTH = 100
_RMSE_UNITS = "RMSE in eV/atom (energy, virial) and eV/A (force)"


def lines_of(answer: Answer) -> Iterator[str]:
    return {"list": _list, "comparison": _comparison, "export": _export}.get(answer["kind"], _description)(answer)


def _list(answer: Answer) -> Iterator[str]:
    if not (records := answer["potentials"]):
        yield "No potential fits."
        return
    header = ("ID", "Date", "System", "Labels", "Frames", "Energy", "Force", "Set", "Verdict", "Role", "Seed", "Round")
    yield from table([(*header, "Campaign"), *map(_list_row, records)])
    yield ""
    yield "RMSE in eV/atom and eV/A. Errors compare only on the same set, which is named by its hash."
    for record in records:
        if choice := record.get("choice"):
            others = f" The others: {_ids(choice['rivals'])}." if choice["rivals"] else ""
            yield from wrap(f"{record['chemical_system']}: {choice['reason']}{others}", _WIDTH, subsequent_indent="  ")


def _description(answer: Answer) -> Iterator[str]:
    kinds = {"potential": _potential, "campaign": _campaign, "dataset": _dataset, "calculation": _calculation}
    name = f": {answer['name']}" if answer.get("name") else ""
    yield f"{answer['kind'].capitalize()} {answer['uuid']} (pk {answer['pk']}){name}"
    yield f"Created: {_local(answer['created']):%Y-%m-%d %H:%M}"
    yield from kinds[answer["kind"]](answer)


def _comparison(answer: Answer) -> Iterator[str]:
    first, second = records = answer["potentials"]
    for place, record in zip(("First: ", "Second:"), records, strict=True):
        campaign = f", of {record['campaign']['name']}" if record["campaign"] else ""
        yield f"{place} {record['uuid'][:8]}, {wording.origin_of(record)}{campaign}"
    if answer["identical"]:
        yield "Their nep.txt files are identical."
    if ancestor := answer["ancestor"]:
        yield f"The {'second' if ancestor == 'first' else 'first'} descends from the {ancestor} by warm starts."
    differences = dict(answer["differences"])
    if first["verdict"] != second["verdict"]:
        differences["verdict"] = [first["verdict"], second["verdict"]]
    rows = [
        (key, *(None if value is None else wording.words(value) for value in pair)) for key, pair in differences.items()
    ]
    yield ""
    yield from table([("Differs", "First", "Second"), *rows]) if rows else ["No known setting differs."]
    yield ""
    if (frames := answer["frames"]) is None:
        yield "The data, training settings and errors of a potential that was given as a file are unknown."
        return
    yield (
        f"Train and validation structures: {frames['shared']} shared, {frames['only_first']} only in the first, "
        f"{frames['only_second']} only in the second."
    )
    if frames["relabelled"] or frames["in_other_split"]:
        yield f"Of those shared, {frames['relabelled']} have other labels and {frames['in_other_split']} another split."
    yield ""
    yield f"{_RMSE_UNITS}, first and second:"
    errors = [["Set", *map(str.capitalize, UNITS), "Measured on"]]
    for split in SPLITS:
        if split in first["datasets"] or split in second["datasets"]:
            pairs = (" | ".join(figure(rmse_of(record, quantity, split)) for record in records) for quantity in UNITS)
            where = "the same set" if answer["same_set"][split] else "different sets: not comparable"
            errors.append([wording.set_name(split, first["refit"], second["refit"]), *pairs, where])
    yield from table(errors, "  ")
    for place, record in zip(("First", "Second"), records, strict=True):
        if record["refit"]:
            yield f"{place}: {wording.held_out(record['refit'])}"


def _export(answer: Answer) -> Iterator[str]:
    yield f"Wrote {', '.join(answer['files'])}"
    if answer["range"]:
        yield f"Keep {answer['range']} beside the potential. It tells when a run leaves the training data."
    for campaign in answer["campaigns"]:
        yield f"The archive holds all of campaign {campaign['uuid'][:8]}: {campaign['name']}"
    left_out = answer["left_out"]
    names = f" ({', '.join(left_out['environment_variables'])})" if left_out["environment_variables"] else ""
    yield f"Left out: environment variables{names}, job scripts and their texts, and the scheduler's output."
    for potential in left_out["potentials"]:
        yield (
            f"Left out: the file of potential {potential['uuid'][:8]}, which was not trained in this profile. "
            "Its licence may bear on a potential that was made with it."
        )


def _list_row(record: Answer) -> Sequence[object]:
    split = record["measured_on"]
    digest = record["datasets"].get(split, {}).get("content_hash", "")
    return (
        record["uuid"][:8],
        _local(record["created"]).date(),
        record["chemical_system"],
        wording.method(record["level_of_theory"]),
        fitted_frames(record) or None,
        figure(rmse_of(record, "energy")),
        figure(rmse_of(record, "force")),
        split and wording.set_name(split, record["refit"]).replace(split, f"{split} {digest[:4]}"),
        *(record[key] for key in ("verdict", "role", "seed", "round")),
        record["campaign"] and record["campaign"]["name"],
    )


def _potential(answer: Answer) -> Iterator[str]:
    if answer.get("match") == "numbers":
        yield "The file has the same numbers, but not the same bytes."
    yield f"Elements: {' '.join(answer['elements'])}"
    yield f"ZBL repulsion: {wording.core(answer['architecture'])}"
    if campaign := answer["campaign"]:
        yield f"Campaign {campaign['uuid'][:8]}: {campaign['name']}"
    yield f"Origin: {wording.origin_of(answer)}"
    if starts := answer["warm_start"]:
        yield f"Warm start: from {', that from '.join(record['uuid'][:8] for record in starts)}"
    if teachers := answer["teachers"]:
        yield f"Student of: {_ids([record['uuid'] for record in teachers])}"
    if answer["identical"]:
        yield f"The same nep.txt is also stored as: {_ids(answer['identical'])}"
    yield f"Verdict: {answer['verdict'] or 'not validated'}"
    yield from (f"  {reason}" for reason in answer["reasons"])
    if (training := answer["training"]) is None:
        yield f"Architecture: {wording.words(answer['architecture'])}"
        return
    yield ""
    yield f"Data, with {_RMSE_UNITS}:"
    sets = [["Set", "ID", "Frames", *map(str.capitalize, UNITS)]]
    for split, dataset in answer["datasets"].items():
        errors = (figure(rmse_of(answer, quantity, split)) for quantity in UNITS)
        sets.append([wording.set_name(split, answer["refit"]), dataset["uuid"][:8], dataset["frames"], *errors])
    yield from table(sets, "  ")
    yield from filter(None, [wording.held_out(answer["refit"])])
    yield ""
    yield (
        f"Training job {training['calculation'][:8]}: {counted(training['epochs'], 'epoch')} on "
        f"{training['environment']['device']} in {wording.duration(training['seconds'])}, "
        f"epoch {training['best_epoch']} kept"
    )
    yield from _paragraph("; ".join(wording.keywords(training["settings"])))
    yield ""
    yield "Labels:"
    yield from _paragraph(f"level of theory: {wording.level_of_theory(answer['level_of_theory'])}")
    if answer["label_teacher"]:
        yield f"  the teacher is {wording.teacher(answer['label_teacher'])}"
    yield from (f"  {sentence}" for sentence in wording.label_sources(answer))
    rows = [(entry["uuid"], wording.engine(entry["engine"]), _use(entry)) for entry in answer["calculations"]]
    if rows:
        yield from ("", *long_table(("Calculation", "Code", "Frames"), rows))


def _campaign(answer: Answer) -> Iterator[str]:
    yield f"State: {answer['state']}" + (f". {answer['message']}" if answer["message"] else "")
    if answer["continues"]:
        yield f"Continues: {_ids(answer['continues'])}. The curve and the cost cover them too."
    if stop := answer["stop"]:
        yield f"Stopped ({stop['reason']}): {stop['message']}"
    if record := answer["potential"]:
        yield f"Potential: {record['uuid'][:8]}, {record['chemical_system']}, {record['verdict'] or 'not validated'}"
        yield from (f"  {reason}" for reason in answer["reasons"])
    if curve := answer["learning_curve"]:
        yield ""
        yield "Learning curve, as force RMSE in eV/A. 'New labels' were met by the potential of the round before."
        header = ("Round", "Frames", "New labels", *map(str.capitalize, SPLITS), "Verdict", "Potential")
        yield from table([header, *map(_curve_row, curve)], "  ")
        if record and record["refit"]:
            yield f"  {wording.held_out(record['refit'])}"
    yield ""
    yield "Cost:"
    yield from table([("Stage", "Jobs", "Time", "Core hours"), *wording.cost_rows(answer["cost"])], "  ")
    yield from (f"  {note}" for note in wording.cost_notes(answer["cost"]))


def _curve_row(point: Answer) -> Sequence[object]:
    errors = (figure(rmse_of(point, "force", split)) for split in SPLITS)
    score = figure(point["score"] and point["score"]["force_rmse"])
    return (point["round"], point["frames"], score, *errors, point["verdict"], point["potential"][:8])


def _dataset(answer: Answer) -> Iterator[str]:
    yield f"{answer['chemical_system']}: {counted(answer['frames'], 'frame')}, {counted(answer['atoms'], 'atom')}"
    yield f"Frames with labels: {', '.join(f'{key} {answer[key]}' for key in ('energies', 'forces', 'virials'))}"
    yield f"Level of theory: {wording.level_of_theory(answer['level_of_theory'])}"
    rows = [(entry["name"] or "a script", "-", entry["frames"]) for entry in answer["files"]]
    rows += [(entry["uuid"], wording.engine(entry["engine"]), entry["frames"]) for entry in answer["calculations"]]
    if rows:
        yield from ("", *long_table(("Labels from", "Code", "Frames"), rows))
    yield from _went_into(answer)


def _calculation(answer: Answer) -> Iterator[str]:
    status = "none" if answer["exit_status"] is None else answer["exit_status"]
    yield f"Code: {wording.engine(answer['engine'])}, exit status {status}"
    yield from _went_into(answer)


def _went_into(answer: Answer) -> Iterator[str]:
    yield ""
    yield f"It went into {counted(len(answer['potentials']), 'potential')}."
    rows = [
        (
            record["uuid"][:8],
            _use(record["use"]),
            *(record[key] for key in ("role", "seed", "round")),
            record["campaign"] and record["campaign"]["name"],
        )
        for record in answer["potentials"]
    ]
    yield from table([("ID", "Frames", "Role", "Seed", "Round", "Campaign"), *rows], "  ") if rows else ()
    if tested := answer["only_tested"]:
        yield f"It was only in the test set of {counted(len(tested), 'potential')}, which it did not shape."


def _use(use: Answer) -> str:
    if use["warm_start_only"]:
        return "through the warm start only"
    return ", ".join(f"{use[split]} {split}" for split in ("train", "validation") if use[split])


def _local(moment: str) -> datetime:
    return datetime.fromisoformat(moment).astimezone()


def _ids(uuids: Sequence[str]) -> str:
    return listed([uuid[:8] for uuid in uuids], MOST_ROWS)


def _paragraph(text: str) -> list[str]:
    return wrap(text, _WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)
