"""Gives a continued campaign the settings of the earlier one, with the user's changes.

The settings are read back from the earlier campaign's input nodes, as the keys of a campaign file with nodes in place
of paths. So this works for a campaign of any release, for one from an archive, and for an edited builder.
"""

import logging
from collections.abc import Mapping
from itertools import product
from typing import Any

from aiida import orm
from aiida.common import AttributeDict, LinkType

from aiida_gnep.calculations.codes import LOCAL_COMPUTER, find_code
from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.calculations.train import SPLITS, check_parameters
from aiida_gnep.campaign.schema import SMALL_FAST_FIT, CampaignSettings
from aiida_gnep.engines import DEFAULT_ENGINE, ENGINES
from aiida_gnep.labelling.settings import parse_settings, resolve_settings
from aiida_gnep.protocols import DEFAULT_PROTOCOL, load_protocol
from aiida_gnep.workflows.campaign_labels import labelling_settings
from aiida_gnep.workflows.check import parse_case
from aiida_gnep.workflows.history import rounds_in
from aiida_gnep.workflows.tree import campaign_chain, history_node
from pygnep.active.progress import rounds_spent
from pygnep.errors import InputError
from pygnep.formats.settings import as_list
from pygnep.validation.table import CASE_CHECKS, MD_FRAMES

Content = dict[str, Any]
"""The keys of a campaign file."""

_MARGIN = 300.0
"""Fine-tuning also explores this much above the hottest check, in K."""

logger = logging.getLogger(__name__)


def continued_content(
    earlier: orm.ProcessNode, changes: Mapping[str, Any], code: orm.AbstractCode | None, is_whole: bool = False
) -> Content:
    """Returns the earlier campaign's settings with the changes. A change to None gives a key its default again.

    ``code`` runs pygnep unless the changes name another. If ``is_whole``, the changes are a campaign by themselves,
    and each of their blocks replaces the earlier one, but for the checks that they do not name.
    """
    inputs = _inputs_of(earlier)
    content = _content_of(earlier, inputs, changes, code)
    if "active_learning" in content and MD_FRAMES in content["validation"]:
        _follow_the_loop(content["validation"], content["active_learning"], _block(changes, "active_learning"))
    if is_whole:
        content = _beside_a_whole_file(content, changes, earlier)
    elif changes.get("active_learning") and "active_learning" not in content:
        content["active_learning"] = {"structures": _crystals_of(inputs)}
    content = _changed(content, changes)
    # After an interrupted fine-tuning, the file may still name the potential that was judged further back.
    chain = campaign_chain(earlier)[0] if "potential" in content or "potential" in inputs else []
    if judged := next((each for each in chain if "potential" in each.inputs), None):
        _turn_to_fine_tuning(content, judged)
    _require_codes(content, earlier)
    return content


def _beside_a_whole_file(content: Content, file: Mapping[str, Any], earlier: orm.ProcessNode) -> Content:
    """Returns what is inherited besides the blocks of the file. From the campaign's own file, blocks can be removed."""
    removable = ("protocol", "training", "compute") if file.get("name") == earlier.label else ()
    kept = {key: value for key, value in content.items() if key not in (*file, *removable)}
    if named := [key for key in ("data", "training", "reference", "active_learning") if kept.get(key)]:
        logger.warning(f"The file has no block {' or '.join(named)}, so that of campaign {earlier.pk} is used.")
    return {"validation": {kind: each for kind, each in content["validation"].items() if kind in CASE_CHECKS}} | kept


def _crystals_of(inputs: Any) -> list[orm.Data]:
    """Returns the crystals that a campaign made its structures of, or else the structures of its checks."""
    maker = inputs.structures.creator if "structures" in inputs else None
    nodes = [maker.inputs[port] for port in sorted(maker.inputs) if port.startswith("crystal_")] if maker else []
    nodes = nodes or [case["structure"] for _, case in _cases_of(inputs) if "structure" in case]
    return list({node.base.attributes.get("content_hash", node.uuid): node for node in nodes}.values())


def _cases_of(inputs: Any) -> list[tuple[str, Content]]:
    validation = inputs.validation if "validation" in inputs else {}
    return [(kind, dict(case)) for kind in CASE_CHECKS if kind in validation for case in validation[kind].values()]


def restates(settings: CampaignSettings, earlier: orm.ProcessNode) -> bool:
    """Returns whether a file's own settings are a whole campaign, and not a list of changes to the earlier one."""
    reference = settings.reference
    if reference and "reference" in earlier.inputs and not {"engine", "calculator"} & reference.model_fields_set:
        stored = earlier.inputs.reference.settings
        if stored.get("calculator") != resolve_settings(DEFAULT_ENGINE).model_dump()["calculator"]:
            return False
    has_structures = reference and (reference.crystals or reference.structures or settings.active_learning)
    return bool(settings.potential or settings.data.train or has_structures)


def _changed(base: Mapping[str, Any], changes: Mapping[str, Any], none_is_a_value: bool = False) -> Content:
    content = dict(base)
    for key, value in changes.items():
        if value is None and not none_is_a_value:
            content.pop(key, None)
        elif isinstance(value, Mapping):
            inner = content[key] if isinstance(content.get(key), Mapping) else {}
            content[key] = _changed(inner, value, none_is_a_value or key == "overrides")
        else:
            content[key] = value
    return content


def _differences(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> Content:
    """Returns the values that the defaults would not give, so that another protocol can still change the rest."""
    return {key: value for key, value in values.items() if key not in defaults or defaults[key] != value}


def _block(changes: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    return changes[key] if isinstance(changes.get(key), Mapping) else {}


def _values(namespace: Any, *ports: str) -> Content:
    return {port: namespace[port].value for port in ports if port in namespace}


def _options(namespace: Any) -> Content:
    return namespace.options.get_dict() if "options" in namespace else {}


def _inputs_of(campaign: orm.ProcessNode) -> Any:
    """Returns what ``campaign.inputs`` does, which would query the database at every use."""
    return AttributeDict(campaign.base.links.get_incoming(link_type=LinkType.INPUT_WORK).nested())


def _content_of(
    earlier: orm.ProcessNode, inputs: Any, changes: Mapping[str, Any], code: orm.AbstractCode | None
) -> Content:
    if "committee" not in inputs:
        return {"validation": {}}
    protocol = inputs.protocol.value if "protocol" in inputs else DEFAULT_PROTOCOL
    content: Content = {"name": earlier.label, "protocol": protocol}
    content["data"] = {split: inputs[f"{split}_set"] for split in SPLITS if f"{split}_set" in inputs}
    if "allow_mixed_levels" in inputs and inputs.allow_mixed_levels.value:
        content["data"]["allow_mixed_levels"] = True
    if "potential" in inputs:
        content["potential"] = inputs.potential
    content["training"] = _training(inputs.committee, protocol)
    content["compute"] = _compute(inputs, protocol, _block(changes, "compute").get("code") or code)
    content["validation"] = _validation(inputs)
    if "reference" in inputs:
        content["reference"] = _reference(earlier, inputs, protocol, _block(changes, "reference"))
    if "active_learning" in inputs:
        content["active_learning"] = _loop(earlier, inputs)
    return content


def _training(committee: Any, protocol: str) -> Content:
    defaults, seeds = load_protocol("committee", protocol), committee.seeds.get_list()
    block: Content = {"seeds": len(seeds) if seeds == list(range(1, len(seeds) + 1)) else seeds}
    block |= {"refit": False, "distil": False}
    block |= _values(committee, "validation_fraction", "split_seed", "refit", "distil")
    block = _differences(block, defaults)
    parameters, small = committee.parameters.get_dict(), check_parameters(SMALL_FAST_FIT)
    is_small = protocol == "fast" and small.items() <= parameters.items()
    block |= _differences(parameters, check_parameters(defaults["parameters"]) | (small if is_small else {}))
    if "initial_potential" in committee:
        block["initial_model"] = committee.initial_potential
    if "prior" in committee:
        # The whole prior also serves elements that are added now.
        cut = committee.prior.creator
        block["prior"] = cut.inputs.potential if cut and cut.process_label == "cut_potential" else committee.prior
    return block


def _compute(inputs: Any, protocol: str, chosen: Any) -> Content:
    """Resources belong to a computer, so they are inherited only if the jobs stay on it."""
    committee = inputs.committee
    one_job = {"one_job": False} | _values(committee, "one_job")
    block = _differences(one_job | _values(inputs, "clean_workdir"), load_protocol("committee", protocol))
    if chosen is None:
        block |= _code("code", committee.code)
    stays = _is_usable(committee.code) if chosen is None else _on_one_computer(chosen, committee.code)
    if stays:
        block |= {"options": _options(committee), **_values(committee, "device", "max_concurrent")}
    return block


def _is_usable(code: orm.AbstractCode) -> bool:
    """The computer of a code that came with an archive is not set up for this user."""
    return code.computer is None or code.computer.is_configured


def _on_one_computer(chosen: Any, code: orm.AbstractCode) -> bool:
    try:
        other = chosen if isinstance(chosen, orm.AbstractCode) else find_code(str(chosen))
    except InputError:
        return False  # It is reported later, with its place in the file.
    return (other.computer and other.computer.uuid) == (code.computer and code.computer.uuid)


def _code(key: str, code: orm.AbstractCode) -> Content:
    """Returns the key that names a code, unless its default stands for the same program on this machine."""
    is_local = code.computer is not None and code.computer.label.startswith(LOCAL_COMPUTER)
    is_default = key == "code" and is_local and (code.label.startswith("pygnep") or not _is_usable(code))
    return {} if is_default else {key: code.uuid}


def _require_codes(content: Content, earlier: orm.ProcessNode) -> None:
    links = earlier.base.links.get_incoming(orm.AbstractCode).all_nodes()
    foreign: dict[str, Any] = {code.uuid: code for code in links if not _is_usable(code)}  # type: ignore[arg-type]
    for name in content:
        for key, value in _block(content, name).items():
            if isinstance(value, str) and value in foreign:
                raise InputError(
                    f"Campaign {earlier.pk} ran on {foreign[value].full_label}, whose computer is not set up in this "
                    f"profile. Name a code of yours, as in {name}: {{{key}: LABEL}}, or run `verdi computer configure`."
                )


def _md_engine(namespace: Any, committee: Any) -> Content:
    """Returns the keys that say where a block's MD runs, as far as they differ from what it would inherit."""
    code = namespace.code if "code" in namespace else committee.code
    block = {} if (engine := md_engine(code)).runs_pygnep else _code(engine.name, code)
    return block | _own_options(namespace, _options(committee) if _on_one_computer(code, committee.code) else {}, code)


def _own_options(namespace: Any, inherited: Content, code: orm.AbstractCode) -> Content:
    options = _differences(_options(namespace), inherited)
    return {"options": options} if options and _is_usable(code) else {}


def _validation(inputs: Any) -> Content:
    """A kind of check that it did not have is not named, and ``default_checks.py`` does not add that unasked."""
    block: Content = {}
    if "validation" not in inputs:
        return block
    validation = inputs.validation
    for kind in (kind for kind in CASE_CHECKS if kind in validation):
        for name in sorted(validation[kind]):
            case = {port: validation[kind][name][port] for port in validation[kind][name]}
            settings = case.pop("settings", orm.Dict()).get_dict()
            block.setdefault(kind, []).append({"name": name, **case, **settings})
    settings = validation.settings.get_dict() if "settings" in validation else {}
    return block | settings | _md_engine(validation, inputs.committee)


def _reference(earlier: orm.ProcessNode, inputs: Any, protocol: str, changes: Mapping[str, Any]) -> Content:
    reference = inputs.reference
    block = _structures(inputs, changes) | _values(inputs, "check_precision")
    block |= _values(reference, "max_failed_fraction")
    block |= {"budget": inputs.budget.get_dict()} if "budget" in inputs else {}
    # These are the settings as the test of precision left them.
    stored = parse_settings(labelling_settings(earlier) or {}).model_dump()
    engine = stored["engine"]
    if str(changes.get("engine") or engine).strip().lower() != engine:
        return block
    defaults = resolve_settings(engine, protocol).model_dump()
    overrides = _differences({key: stored[key] for key in load_protocol(f"label_{engine}")}, defaults)
    if stored["spin_reason"] or stored["spin"] is None:
        overrides.pop("spin", None)  # The user did not set it, and `labels.py` keeps what it was.
    if "calculator" in stored:
        overrides.pop("calculator", None)
        block["calculator"] = reference.potential if "potential" in reference else stored["calculator"]
    is_shared = not ENGINES[engine].is_dft and reference.code.uuid == inputs.committee.code.uuid
    if is_shared:
        overrides.pop("device", None)
    else:
        block |= _code("code", reference.code)
    if "code" not in changes or _on_one_computer(changes["code"], reference.code):
        block |= _own_options(reference, _options(inputs.committee) if is_shared else {}, reference.code)
        block |= _values(reference, "max_concurrent") if _is_usable(reference.code) else {}
    return block | {"engine": engine, "protocol": protocol, "overrides": overrides}


def _structures(inputs: Any, changes: Mapping[str, Any]) -> Content:
    """Returns the very structures that were labelled first or, if the changes name some, what they were made of."""
    if "structures" not in inputs:
        return {}
    maker = inputs.structures.creator
    if not {"crystals", "structures"} & set(changes) or maker is None or maker.process_label != "make_structures":
        return {"structures": inputs.structures}
    sources = maker.inputs
    crystals = [{**recipe, "structure": sources[f"crystal_{n}"]} for n, recipe in enumerate(sources.recipes.get_list())]
    return {"crystals": crystals} | ({"structures": sources.given} if "given" in sources else {})


def _loop(earlier: orm.ProcessNode, inputs: Any) -> Content:
    """A loop that has spent its rounds gets as many again."""
    loop = inputs.active_learning
    block = {**loop.settings.get_dict(), "structures": loop.structures, **_md_engine(loop, inputs.committee)}
    if "candidates" in loop and not earlier.is_finished_ok:
        block["candidates"] = loop.candidates
    spent = rounds_spent(rounds_in(history_node(earlier)))
    if earlier.is_finished_ok and spent >= block.get("iterations", spent + 1):
        before = inputs.previous.history if "previous" in inputs and "history" in inputs.previous else None
        block["iterations"] = spent + max(1, spent - rounds_spent(rounds_in(before)))
    return block


def _follow_the_loop(validation: Content, loop: Content, changes: Mapping[str, Any]) -> None:
    """Takes the test on MD frames on to the loop's new conditions, if it had the loop's old ones.

    A potential would otherwise pass at a new temperature by a test at the old.
    """
    cases = validation[MD_FRAMES]
    if any("reference" in case or not set(loop["temperatures"]) <= set(case["temperatures"]) for case in cases):
        return
    if "structures" in changes:
        del validation[MD_FRAMES]  # The default makes the cases anew.
        return
    for case, key in product(cases, changes):
        if key in ("temperatures", "pressures"):
            case[key] = [*case[key], *(each for each in as_list(changes[key]) if each not in case[key])]
        elif key in case and case[key] == loop.get(key):
            case[key] = changes[key]
            if case[key] is None:
                del case[key]


def _turn_to_fine_tuning(content: Content, judged: orm.ProcessNode) -> None:
    """Makes the judged potential the one to start from, with a loop on the checks' structures if there is no data.

    A campaign that was interrupted while it judged goes on with that.
    """
    has_data = bool(_block(content, "data").get("train"))
    if not (judged.is_finished_ok or has_data or "active_learning" in content):
        return
    potential, training = content.pop("potential", judged.inputs.potential), _block(content, "training")
    if not (training.get("prior") or training.get("initial_model")):
        content["training"] = {"type": judged.inputs.potential.elements, **training, "initial_model": potential}
    if has_data and "active_learning" not in content:
        return
    samples = [CASE_CHECKS[kind].sample("", parse_case(kind, case)) for kind, case in _cases_of(judged.inputs)]
    temperatures = sorted({sample.last for sample in samples})
    loop = {"structures": _crystals_of(judged.inputs), "temperatures": [*temperatures, temperatures[-1] + _MARGIN]}
    content["active_learning"] = loop | dict(_block(content, "active_learning"))
