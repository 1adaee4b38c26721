"""Finds the settings of a job script in which people keep tokens and licence keys."""

import re
from collections.abc import Collection, Mapping
from typing import Any

ENVIRONMENT = "environment_variables"
SCRIPT_TEXTS = ("prepend_text", "append_text", "custom_scheduler_commands", "engine_command")
_ASSIGNED = re.compile(r"""\w=(?:"([^"]*)"|'([^']*)'|([^\s;]+))""")
_SHORTEST_SECRET = 8
"""A shorter value, such as a number of threads, would be found in any text."""


def variables_in(settings: Mapping[str, Any]) -> dict[str, Any]:
    return settings[ENVIRONMENT] if isinstance(settings.get(ENVIRONMENT), dict) else {}


def secrets_in(settings: Mapping[str, Any]) -> set[str]:
    """Returns the values that the options of a job, a code or a computer give to variables."""
    assigned = ("".join(found) for key in SCRIPT_TEXTS for found in _ASSIGNED.findall(str(settings.get(key, ""))))
    return {text for text in map(str, (*variables_in(settings).values(), *assigned)) if len(text) >= _SHORTEST_SECRET}


def redacted(text: str, secrets: Collection[str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "(left out)")
    return text
