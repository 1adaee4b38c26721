"""Running the product's commands, and reading the ledger that the trial's jobs keep."""

import json
import shlex
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

BIN = Path(sysconfig.get_path("scripts"))
LEDGER = Path("ledger")


def call(program: str, *words: object, quiet: bool = False, exit_status: int = 0) -> str:
    """Returns what it printed, with its errors unless it is expected to succeed."""
    arguments = [str(word) for word in words]
    errors = subprocess.STDOUT if exit_status else None
    result = subprocess.run([BIN / program, *arguments], stdout=subprocess.PIPE, stderr=errors, text=True, check=False)
    if not quiet or result.returncode != exit_status:
        print(f"$ {shlex.join([program, *arguments])}\n{result.stdout}", end="", flush=True)
    require(result.returncode == exit_status, f"{program} {arguments[0]} exits with {exit_status}", quiet=True)
    return result.stdout


def require(holds: object, claim: str, quiet: bool = False) -> None:
    if not holds:
        raise SystemExit(f"FAILED: {claim}")
    if not quiet:
        print(f"ok: {claim}", flush=True)


def run_in_profile(source: str, *words: object) -> str:
    """So that the trial itself needs no AiiDA."""
    Path("snippet.py").write_text(source)
    return call("verdi", "run", "snippet.py", *words, quiet=True)


def status(*identifier: object) -> Any:
    return json.loads(call("aiida-gnep", "status", *identifier, "--json", quiet=True))


def newest() -> int:
    return status()["campaigns"][-1]["id"]


def ledger(name: str) -> list[str]:
    return (LEDGER / name).read_text().splitlines()


def switch_on(fault: str) -> None:
    (LEDGER / fault).touch()


def has_struck(fault: str) -> bool:
    return (LEDGER / f"{fault}.taken").exists()
