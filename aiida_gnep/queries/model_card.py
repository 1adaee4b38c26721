"""Writes the Markdown page that goes with an exported potential."""

import re
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from aiida_gnep.data.graph import Answer
from aiida_gnep.queries import wording
from aiida_gnep.queries.scope import scope_in_words

CARD_FILE = "model_card.md"
ARCHIVE_FILE = "provenance.aiida"

# Besides Markdown's own marks, those by which GitHub finds links, mail addresses and mathematics.
_MARKUP = re.compile(r"[\\`*\[\]<>&|~#$@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.", re.IGNORECASE)


def model_card(potential: Answer, campaign: Answer | None) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        undefined=StrictUndefined,
        finalize=_as_text,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    template = environment.get_template("model_card.md.j2")
    scope = scope_in_words(campaign["scope"]) if campaign and campaign["scope"] else []
    return template.render(potential=potential, campaign=campaign, scope=scope, say=wording, archive=ARCHIVE_FILE)


def _as_text(value: Any) -> str:
    """Escapes a value that the template prints, so that it is never markup."""
    line = "".join(each if each.isprintable() else " " for each in str(value))
    return _MARKUP.sub(lambda match: f"\\{match[0]}", line)
