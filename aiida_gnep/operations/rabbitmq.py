"""Checks RabbitMQ's consumer timeout, after which it hands a running process to a second worker.

A client is not told the timeout. It can be read only on the server's own machine.
"""

import logging
import os
import re
import socket
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import Any

from aiida.manage import get_manager

from aiida_gnep.operations.diagnostic import Diagnostic
from aiida_gnep.profile import command_line, current_profile
from pygnep.wording import one_line

_FIRST_WITH_TIMEOUT = (3, 8, 15)
# A campaign holds its task from its first step to its last.
_ENOUGH_SECONDS = 7 * 86400
_SETTINGS_FOLDERS = ("/etc/rabbitmq", "/opt/homebrew/etc/rabbitmq", "/usr/local/etc/rabbitmq")
_QUESTION = "{rabbit_nodes:cluster_name(), application:get_env(rabbit, consumer_timeout)}."
_ANSWER = re.compile(r'\{<<"(.*)">>,\s*(?:\{ok,\s*(\w+)\}|undefined)\}')
_HARM = "After that time it gives a running campaign to a second worker, and jobs run twice."
_FIX = "Put `consumer_timeout = 36000000000` in the server's rabbitmq.conf, and restart RabbitMQ."


def check_rabbitmq() -> Diagnostic | None:
    """Checks that RabbitMQ answers and has a long timeout. Returns None if the profile has another broker."""
    profile = current_profile()
    if profile.process_control_backend != "core.rabbitmq":
        return None
    server = _server_properties()
    if not server["connected"]:
        fix = f"Start it. `{command_line('verdi', 'status')}` tells more."
        return Diagnostic("broker", "problem", f"RabbitMQ does not answer ({one_line(server.get('error'))}). {fix}")
    host = profile.process_control_config.get("broker_host", "127.0.0.1")
    return timeout_diagnostic(server, host, trusted=not get_manager().get_option("warnings.rabbitmq_version"))


def timeout_diagnostic(server: Mapping[str, Any], host: str, trusted: bool) -> Diagnostic:
    """Judges the server's timeout. If that cannot be read, ``trusted`` is the user's word that it is long."""
    name = f"RabbitMQ {server['version']}"
    if tuple(map(int, re.findall(r"\d+", server["version"])[:3])) < _FIRST_WITH_TIMEOUT:
        return Diagnostic("broker", "ok", f"{name}, which has no consumer timeout")
    is_here = host in ("localhost", "::1", socket.gethostname()) or host.startswith("127.")
    seconds = (_from_rabbitmqctl(server.get("cluster_name")) or _from_settings()) if is_here else None
    if seconds is None and trusted:
        trust = "Since warnings.rabbitmq_version is off, it is taken to be long enough."
        return Diagnostic("broker", "note", f"{name}, whose consumer timeout cannot be read from here. {trust}")
    if seconds is None:
        command = command_line("verdi", "config", "set", "warnings.rabbitmq_version", "false")
        message = f"{name} has a consumer timeout, of 30 minutes by default, which cannot be read from here."
        return Diagnostic("broker", "problem", f"{message} {_HARM} {_FIX} Once that is done, run `{command}`.")
    if seconds < _ENOUGH_SECONDS:
        return Diagnostic(
            "broker", "problem", f"{name} has a consumer timeout of {seconds / 60:g} minutes. {_HARM} {_FIX}"
        )
    limit = "no consumer timeout" if seconds == inf else f"a consumer timeout of {seconds / 86400:.0f} days"
    return Diagnostic("broker", "ok", f"{name}, with {limit}")


def _server_properties() -> Mapping[str, Any]:
    """Asks the server about itself, without AiiDA's warning about every version that has a timeout at all."""
    broker, logger = get_manager().get_broker(), logging.getLogger("aiida.broker.rabbitmq")
    assert broker is not None
    was_disabled, logger.disabled = logger.disabled, True
    try:
        return broker.probe_service_status()
    finally:
        logger.disabled = was_disabled


def _from_rabbitmqctl(cluster_name: str | None) -> float | None:
    """Returns the timeout in force. ``rabbitmqctl`` answers only the server's owner, and may reach another server."""
    # Erlang would otherwise leave its name server running.
    variables = {**os.environ, "ERL_FLAGS": f"{os.environ.get('ERL_FLAGS', '')} -start_epmd false"}
    with suppress(OSError, subprocess.TimeoutExpired):
        command = ["rabbitmqctl", "eval", _QUESTION]
        output = subprocess.run(command, env=variables, input="", capture_output=True, text=True, timeout=60).stdout
        if (answer := _ANSWER.search(output)) and answer[1] == cluster_name:
            return _seconds(answer[2] or "undefined")
    return None


def _from_settings() -> float | None:
    """Reads the timeout from the server's files. advanced.config overrides rabbitmq.conf, and later lines win."""
    conda = [f"{os.environ['CONDA_PREFIX']}/etc/rabbitmq"] if "CONDA_PREFIX" in os.environ else []
    folder = next(filter(Path.is_dir, map(Path, (*conda, *_SETTINGS_FOLDERS))), Path(os.devnull))
    plain = Path(os.environ.get("RABBITMQ_CONFIG_FILE", folder / "rabbitmq")).with_suffix(".conf")
    advanced = Path(os.environ.get("RABBITMQ_ADVANCED_CONFIG_FILE", folder / "advanced")).with_suffix(".config")
    values = []
    for path in (plain, *sorted(plain.parent.glob("conf.d/*.conf")), advanced):
        pattern = r"^[^%\n]*\{\s*consumer_timeout\s*,\s*(\w+)" if path is advanced else r"^ *consumer_timeout *= *(\d+)"
        with suppress(OSError):
            values += re.findall(pattern, path.read_text(encoding="utf-8", errors="replace"), re.MULTILINE)
    return _seconds(values[-1]) if values else None


def _seconds(milliseconds: str) -> float:
    """Converts a setting to seconds. Anything but a number switches the timeout off."""
    digits = milliseconds.replace("_", "")
    return max(int(digits), 1) / 1000 if digits.isdecimal() else inf
