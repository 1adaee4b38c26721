"""Servers that run as children of this script, and the helpers that the trial's modules share."""

import ipaddress
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

LOOPBACK = "127.0.0.1"
_given_ports: set[int] = set()


class Service:
    """``ready`` is a port on which it will listen, or a test. ``options`` go to Popen."""

    def __init__(
        self,
        folder: Path,
        command: Sequence[object],
        ready: int | Callable[[], object],
        address: str = LOOPBACK,
        **options: Any,
    ) -> None:
        self.command, self.options = [str(word) for word in command], options
        self.log = folder / f"{Path(self.command[0]).name}.log"
        self.is_ready = ready if callable(ready) else lambda: (address, ready) in listeners(self.process)

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        with self.log.open("a") as log:
            # In a session of its own, so that after Ctrl-C it is still there to cancel the jobs.
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self.process = psutil.Popen(self.command, **streams, start_new_session=True, **self.options)
        wait_for(lambda: self.process.poll() is not None or self.is_ready(), self.command[0], 300)
        if self.process.poll() is not None:
            raise SystemExit(f"{self.command[0]} did not start. See {self.log}")
        if beyond := [end for end in listeners(self.process) if not ipaddress.ip_address(end[0]).is_loopback]:
            raise SystemExit(f"{self.command[0]} listens beyond loopback: {beyond}")

    def stop(self, grace: float = 30) -> None:
        """With no ``grace``, open connections are cut too."""
        family = [self.process, *self.process.children(recursive=True)] if self.process.poll() is None else []
        if family:
            self.process.terminate()
        for survivor in psutil.wait_procs(family, timeout=grace)[1]:
            with suppress(psutil.NoSuchProcess):
                survivor.kill()
        self.process.wait()


def listeners(process: psutil.Process) -> set[tuple[str, int]]:
    found = set()
    for member in (process, *process.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            found |= {tuple(end.laddr) for end in member.net_connections() if end.status == psutil.CONN_LISTEN}
    return found


def free_port(address: str = LOOPBACK) -> int:
    while True:
        with socket.create_server((address, 0)) as server:
            if (port := server.getsockname()[1]) not in _given_ports:
                _given_ports.add(port)
                return port


def wait_for(condition: Callable[[], object], what: str, seconds: float = 900, pause: float = 0.5) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"Gave up waiting for {what}.")
        time.sleep(pause)


def output(*command: object, check: bool = True, **options: Any) -> str:
    words = [str(word) for word in command]
    return subprocess.run(words, capture_output=True, text=True, check=check, **options).stdout
