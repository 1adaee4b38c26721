"""The figures of the crystal checks for one potential, with no reference."""

from collections.abc import Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from pygnep.errors import DivergedError, InputError
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.structures.cells import check_periodic
from pygnep.validation.check import FAILED, Judge
from pygnep.validation.running import Runner
from pygnep.validation.table import CASE_CHECKS, Tolerances


def crystal_properties(
    model: Model, crystal: Frame, kinds: Sequence[str], device: str = "auto", threads: int | None = None
) -> dict[str, Any]:
    """A property that cannot be had is None, and ``warnings`` or ``notices`` says why."""
    check_periodic([crystal])
    elements, where = model.architecture.elements, crystal.origin or "The structure"
    if missing := sorted(set(crystal.symbols) - set(elements)):
        raise InputError(f"{where} has {', '.join(missing)}, but the potential is for {', '.join(elements)}.")
    runner = Runner([model], device, threads)
    found: dict[str, Any] = {}
    figures: dict[str, Any] = dict.fromkeys(kinds)
    warnings, notices = [], []
    for kind in kinds:
        check = CASE_CHECKS[kind]
        case: tuple[Frame, Any, Any] = (crystal, [], check.settings())
        try:
            with threadpool_limits(threads):
                # Under one subject, the checks share the relaxation of the crystal.
                report = check.analyse(*case, runner.run_case("crystal", kind, case))
        except InputError as error:
            notices.append(f"{check.title} left out: {error}")
            continue
        if not report["relaxed"]:
            raise DivergedError(f"{where}: with this potential, {report['problem'].rstrip('.')}.")
        found = {key: report[key] for key in ("formula", "space_group")}
        found |= {key: report["relaxed"][key] for key in ("volume_per_atom", "lengths", "angles", "cell")}
        figures[kind] = report["model"]
        findings = check.judge(Judge(kind, check.title, Tolerances()), report)
        warnings += [f"{each.text.partition('. If')[0].rstrip('.')}." for each in findings if each.status == FAILED]
        notices += report["notices"]
    if not found:
        raise InputError(notices[0])
    return {"format_version": 2, **found, **figures, "warnings": warnings, "notices": list(dict.fromkeys(notices))}
