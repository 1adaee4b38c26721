"""Training settings are read from ``gnep.in``, from the ``nep.in`` of GPUMD's evolutionary trainer, or a mapping."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pygnep.errors import InputError, suggestion
from pygnep.formats.text import parse_float, quoted, read_text
from pygnep.training.defaults import architecture_of, tuned_defaults
from pygnep.training.settings import TrainSettings

_AFTER_KEYWORD = re.compile(r"\s*[=:]\s*|\s+")
_WHOLE_NUMBER = re.compile(r"[+-]?[0-9]{1,30}")
_TEXT_KEYWORDS = ("type", "loss_weighting", "recipe", "optimizer", "architecture", "teachers")
_EVOLUTION_KEYWORDS = (
    *("generation", "population", "lambda_1", "lambda_2", "sigma0", "initial_para"),
    *("save_potential", "output_interval"),
)
_OTHER_MODEL_KEYWORDS = ("model_type", "mode", "atomic_v", "charge_mode", "vdw", "charge_vdw")
_UNSUPPORTED_KEYWORDS = {
    "use_typewise_cutoff": "In GPUMD 3.9.5 to 4.6 it scales the descriptor's cutoffs. Remove it; 'cutoff' takes a "
    "radial and an angular value for each element of 'type'.",
    **dict.fromkeys(("fine_tune", "import_q_scaler"), "To fine-tune, write 'initial_model FILE'."),
    **dict.fromkeys((*_OTHER_MODEL_KEYWORDS, "lambda_q", "lambda_z"), "It is for other kinds of model. Remove it."),
}
_NEP_DEFAULTS = {"n_max": [6, 6], "basis_size": [6, 6], "l_max": [4, 2, 0]}
_NEP_LOSS_WEIGHTS = {"lambda_e": 1.0, "lambda_f": 1.0, "lambda_v": 0.1}


def settings_from_mapping(
    mapping: Mapping[str, Any], source: str, lines: Mapping[str, int] | None = None
) -> TrainSettings:
    def place(keyword: str) -> str:
        return f"{source}, line {lines[keyword]}" if lines and keyword in lines else source

    for keyword in mapping:
        if keyword in _EVOLUTION_KEYWORDS:
            raise InputError(f"{place(keyword)}: '{keyword}' belongs to the evolutionary trainer's nep.in. Remove it.")
        if keyword in _UNSUPPORTED_KEYWORDS:
            raise InputError(f"{place(keyword)}: '{keyword}' is not supported. {_UNSUPPORTED_KEYWORDS[keyword]}")
        if keyword not in TrainSettings.model_fields:
            hint = (
                suggestion(str(keyword), TrainSettings.model_fields)
                or " docs/reference/training.md lists the keywords."
            )
            raise InputError(f"{place(keyword)}: unknown keyword {quoted(str(keyword))}.{hint}")
    settings = TrainSettings.parse(mapping, lambda location: place(str(location[0])) if location else source)
    if settings.initial_model is None and not settings.prediction:
        architecture = architecture_of(settings, settings.type or ("H",))
        if problem := architecture.problem() or architecture.gpumd_problem():
            raise InputError(f"{place('l_max')}: {problem}.")
    if not (settings.lambda_e or settings.lambda_f or settings.lambda_v):
        raise InputError(
            f"{place('lambda_f')}: lambda_e, lambda_f and lambda_v are all 0, which leaves nothing to fit."
        )
    return settings


def format_gnep_in(mapping: Mapping[str, Any]) -> str:
    """Checks the keywords in ``mapping``, and returns them as the text of a gnep.in."""
    lines = []
    for keyword, value in settings_from_mapping(mapping, "training settings").model_dump(exclude_unset=True).items():
        if value is not None and value != ():
            words = list(value) if isinstance(value, tuple) else [value]
            words = [int(word) if isinstance(word, float) and word.is_integer() else word for word in words]
            lines.append(" ".join(map(str, [keyword, *([len(words)] if keyword == "type" else []), *words])))
    return "".join(line + "\n" for line in lines)


def read_gnep_in(path: Path) -> TrainSettings:
    values, lines = _read_keywords(path)
    return settings_from_mapping(values, str(path), lines)


def read_nep_in(path: Path) -> tuple[TrainSettings, str]:
    """Returns the settings of a nep.in, and a notice that says which of them were replaced."""
    values, lines = _read_keywords(path)
    for keyword in _OTHER_MODEL_KEYWORDS:
        if values.pop(keyword, 0):
            raise InputError(
                f"{path}, line {lines[keyword]}: '{keyword}' asks for a kind of model that is not supported."
            )
    for keyword in ("fine_tune", "import_q_scaler"):
        if values.pop(keyword, 0):
            raise InputError(
                f"{path}, line {lines[keyword]}: to fine-tune, replace '{keyword}' by 'initial_model FILE'."
            )
    if isinstance(values.get("neuron"), list) and len(values["neuron"]) == 2:
        values["neuron"], second_layer = values["neuron"]
        if second_layer:
            raise InputError(
                f"{path}, line {lines['neuron']}: a second hidden layer is not supported. Give one number."
            )
    if values.get("use_typewise_cutoff_zbl") == []:
        values["use_typewise_cutoff_zbl"] = 0.7

    dropped = [keyword for keyword in (*_EVOLUTION_KEYWORDS, "batch", "lambda_q", "lambda_z") if keyword in values]
    if values.pop("version", 4) != 4:
        dropped.append("version")
    for keyword in dropped:
        values.pop(keyword, None)
    assumed = {} if values.get("prediction") or "initial_model" in values else _NEP_DEFAULTS
    assumed = {keyword: value for keyword, value in assumed.items() if keyword not in values}
    settings = settings_from_mapping(assumed | values, str(path), lines)

    # There the lambdas weight RMSEs and here squares, so only their departure from the default carries over.
    ours = TrainSettings(**(tuned_defaults(settings) if settings.recipe == "tuned" else {}))
    weights = {
        k: getattr(ours, k) * getattr(settings, k) / usual for k, usual in _NEP_LOSS_WEIGHTS.items() if k in values
    }
    parts = [f"{path.name} is for the evolutionary trainer: its architecture is used"]
    if assumed:
        parts[0] += ", with that trainer's " + ", ".join(f"{k} {' '.join(map(str, v))}" for k, v in assumed.items())
    if dropped:
        parts.append(f"{', '.join(dropped)} are replaced by our defaults")
    if weights:
        parts.append("the weights become " + ", ".join(f"{keyword} {value:g}" for keyword, value in weights.items()))
    return settings.model_copy(update=weights), "; ".join(parts) + "."


def open_end_notice(path: Path) -> str | None:
    """Returns a notice if the last line has no line end, since the file may have been cut in its last value."""
    line = read_text(path).rpartition("\n")[2]
    if not line.strip() or "#" in line:
        return None
    return f"{path.name} has no last line end. Check that its last line, {quoted(line)}, is whole."


def _read_keywords(path: Path) -> tuple[dict[str, Any], dict[str, int]]:
    values: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not (content := line.partition("#")[0].strip()):
            continue
        first, *rest = _AFTER_KEYWORD.split(content, maxsplit=1)
        keyword = first.lower()
        try:
            value = _parse_value(keyword, "".join(rest))
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {keyword}: {error}") from None
        if keyword in values and values[keyword] != value:
            raise InputError(
                f"{path}, line {number}: '{keyword}' was set otherwise on line {lines[keyword]}. Keep one."
            )
        values[keyword], lines[keyword] = value, number
    return values, lines


def _parse_value(keyword: str, text: str) -> Any:
    if keyword in ("initial_model", "prior"):
        return text.strip("\"'")
    words: list[Any] = [word.removesuffix(",").strip("\"'") for word in text.split()]
    numeric = keyword in (*TrainSettings.model_fields, *_OTHER_MODEL_KEYWORDS, "version", "import_q_scaler")
    if numeric and keyword not in _TEXT_KEYWORDS:
        words = [int(word) if _WHOLE_NUMBER.fullmatch(word) else parse_float(word) for word in words]
    return words[0] if len(words) == 1 else words
