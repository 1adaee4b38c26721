"""The figures of the crystal checks for one potential, with no reference."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from pygnep.errors import DivergedError, InputError
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.structures.cells import check_periodic
from pygnep.validation.check import FAILED, Case, Judge
from pygnep.validation.range_check import RangeCheck
from pygnep.validation.running import Runner
from pygnep.validation.table import CASE_CHECKS, Tolerances
from pygnep.validation.tasks import carry_out


def crystal_properties(
    model: Model,
    crystal: Frame,
    kinds: Sequence[str],
    device: str = "auto",
    threads: int | None = None,
    path: Path | None = None,
) -> dict[str, Any]:
    """Returns the figures of these checks. One that cannot be had is None, and ``warnings`` or ``notices`` says why.

    ``path`` is the model's file. If its range lies beside it, the checks' structures are held against that.
    """
    check_periodic([crystal])
    elements, where = model.architecture.elements, crystal.origin or "The structure"
    if missing := sorted(set(crystal.symbols) - set(elements)):
        raise InputError(f"{where} has {', '.join(missing)}, but the potential is for {', '.join(elements)}.")
    runner, in_range = Runner([model], device, threads), RangeCheck(path, model, threads)
    found: dict[str, Any] = {}
    figures: dict[str, Any] = dict.fromkeys(kinds)
    warnings, notices = [], []
    for kind in kinds:
        check = CASE_CHECKS[kind]
        case = Case(crystal, [], check.settings())
        try:
            with threadpool_limits(threads):
                # Under one subject, the checks share the relaxation of the crystal.
                runs, _ = carry_out(check.tasks(case, 1), partial(runner.run, "crystal"))
                result = check.analyse(case, runs)
        except InputError as error:
            notices.append(f"{check.title} left out: {error}")
            continue
        if not result.relaxed:
            raise DivergedError(f"{where}: with this potential, {result.problem.rstrip('.')}.")
        found = {"formula": result.formula, "space_group": result.space_group}
        found |= result.relaxed.model_dump(exclude={"volume_spread"})
        figures[kind] = result.model and result.model.as_dict()
        findings = check.judge(Judge(kind, check.title, Tolerances(), names_fixes=False), result)
        warnings += [f"{each.text.rstrip('.')}." for each in findings if each.status == FAILED]
        warnings += in_range.warnings(check.title, runs)
        notices += result.notices
    if not found:
        raise InputError(notices[0])
    found["extrapolation"] = in_range.as_dict()
    return {"format_version": 2, **found, **figures, "warnings": warnings, "notices": list(dict.fromkeys(notices))}
