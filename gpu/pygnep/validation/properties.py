"""The figures of the checks for one potential, with no reference."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from pygnep.errors import DivergedError, InputError, suggestion
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.structures.cells import check_periodic, formula
from pygnep.validation.check import FAILED, NOT_JUDGED, Case, Judge
from pygnep.validation.range_check import RangeCheck
from pygnep.validation.running import Runner
from pygnep.validation.table import CASE_CHECKS, Tolerances
from pygnep.validation.tasks import carry_out
from pygnep.validation.thermal.study import Study, progress


def settings_of(kinds: Sequence[str], given: Mapping[str, Any]) -> dict[str, Settings]:
    """Returns each check's settings. A key goes to every check that has it, or to one as in ``phonons.size``."""
    known = {kind: CASE_CHECKS[kind].settings.model_fields for kind in kinds}
    own: dict[str, dict[str, Any]] = {kind: {} for kind in kinds}
    for key, value in sorted(given.items(), key=lambda item: "." in item[0]):
        named, _, name = key.rpartition(".")
        takers = [kind for kind in kinds if name in known[kind] and named in ("", kind)]
        if not takers:
            keys = list(dict.fromkeys(f"{kind}.{each}" if named else each for kind in kinds for each in known[kind]))
            hint = suggestion(key, keys) or f" The keys are {', '.join(keys)}."
            raise InputError(f"--set: '{key}' is no setting of {' or '.join(kinds)}.{hint}")
        for kind in takers:
            own[kind][name] = value
    return {kind: CASE_CHECKS[kind].settings.parse(own[kind], f"--set, for {kind}") for kind in kinds}


def crystal_properties(
    model: Model,
    crystal: Frame,
    settings: Mapping[str, Settings],
    device: str = "auto",
    threads: int | None = None,
    path: Path | None = None,
) -> dict[str, Any]:
    """Returns the figures of the checks in ``settings``. ``warnings`` or ``notices`` says why one is None.

    ``path`` is the model's file. If its range lies beside it, the checks' structures are held against that.
    """
    check_periodic([crystal])
    elements, where = model.architecture.elements, crystal.origin or "The structure"
    if missing := sorted(set(crystal.symbols) - set(elements)):
        raise InputError(f"{where} has {', '.join(missing)}, but the potential is for {', '.join(elements)}.")
    cases = {kind: Case(crystal, [], own) for kind, own in settings.items()}
    for kind, case in cases.items():
        if isinstance(check := CASE_CHECKS[kind], Study):
            check.require(case)  # A mistake must not wait for the long runs before it.
    runner, in_range = Runner([model], device, threads, tell=progress.info), RangeCheck(path, model, threads)
    found: dict[str, Any] = {"formula": formula(crystal)}
    figures: dict[str, Any] = dict.fromkeys(cases)
    warnings, notices, left_out = [], [], []
    for kind, case in cases.items():
        check = CASE_CHECKS[kind]
        # Under one subject, the checks at 0 K share the relaxation of the crystal.
        subject = kind if isinstance(check, Study) else f"crystal {case.settings.d3}"
        try:
            with threadpool_limits(threads):
                runs, _ = carry_out(check.tasks(case, 1), partial(runner.run, subject))
                result = check.analyse(case, runs)
        except InputError as error:
            left_out.append(f"{check.title} left out: {error}")
            continue
        if isinstance(check, Study):
            figures[kind] = None if result.problem else result.as_dict()
        elif not result.relaxed:
            raise DivergedError(f"{where}: with this potential, {result.problem.rstrip('.')}.")
        else:
            found = {"formula": result.formula, "space_group": result.space_group}
            found |= result.relaxed.model_dump(exclude={"volume_spread"})
            figures[kind] = result.model and result.model.as_dict()
        for each in check.judge(Judge(kind, check.title, Tolerances()), result):
            if each.status == FAILED:
                warnings.append(f"{each.text.rstrip('.')}.")
            elif each.status == NOT_JUDGED and each.quantity != "reference" and isinstance(check, Study):
                notices.append(f"{check.title} is not judged: {each.text.rstrip('.')}.")
        warnings += in_range.warnings(check.title, runs)
        notices += result.notices
    if len(left_out) == len(cases):
        raise InputError(left_out[0])
    found["extrapolation"] = in_range.as_dict()
    notices = list(dict.fromkeys(left_out + notices))
    return {"format_version": 2, **found, **figures, "warnings": warnings, "notices": notices}
