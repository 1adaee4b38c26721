"""Lines of a job script that keep it from computing twice.

If a worker dies or a connection drops just after the scheduler has taken a job, AiiDA has no job id, and submits the
same folder again. The second run then waits for the first, and leaves its output as it is.
"""

from collections.abc import Mapping
from typing import Any

DONE_FILE = ".gnep-done"

# The system lets go of the lock however the first run dies. With no `flock`, the mark alone is the guard.
_BEFORE = f"""\
gnep_done="$PWD/{DONE_FILE}"
exec 8>>.gnep-lock
flock 8 2>/dev/null || true
if [ -e "$gnep_done" ]; then echo "This job has run already. Remove {DONE_FILE} to run it again." >&2; exit 0; fi"""
_AFTER = '(gnep_status=$?; touch "$gnep_done"; exit $gnep_status)'


def run_once(texts: Mapping[str, Any]) -> dict[str, str]:
    """Returns the ``prepend_text`` and ``append_text`` of a job's options or CalcInfo, with the guard around them."""
    return {
        "prepend_text": "\n".join(filter(None, (_BEFORE, texts.get("prepend_text")))),
        "append_text": "\n".join(filter(None, (texts.get("append_text"), _AFTER))),
    }
