"""A program that was written against the release still finds every module, name, argument, port and flag."""

import json

import pytest

from tests.released.support import losses, probe, recorded

# Helpers that were never public, and went with the code that called them. No script, page or stored node names them.
DELETED = {
    "aiida_gnep.cli.query_options": {"query_options"},
    "aiida_gnep.labelling.references": {"EOS_VOLUMES", "eos_inputs"},
    "aiida_gnep.report_validation": {"validation_html", "verdict_html"},
    "aiida_gnep.workflows.campaign_references": {"eos_volumes", "needs_melting", "rdf_reference_inputs"},
    "aiida_gnep.workflows.check": {"case_frames"},
    "aiida_gnep.workflows.validate_inputs": {"EosEntry", "RdfEntry"},
    "pygnep.analysis.verdict": {"judge"},
    "pygnep.structures": {"FACES"},
    "pygnep.engine": {"small_cell"},
}


@pytest.mark.parametrize("form", ["import", "from", "names", "star"])
def test_every_module_and_name_imports(form, tmp_path):
    modules = {
        module: {key: sorted(set(names) - DELETED.get(module, set())) for key, names in lists.items()}
        for module, lists in recorded("modules").items()
    }
    (tmp_path / "modules.json").write_text(json.dumps(modules))
    failures = probe("imports", tmp_path, form, "modules.json")
    assert not failures, "\n".join(failures)


def promises(surface):
    """What was required may become optional."""
    if not isinstance(surface, dict):
        return surface
    return {key: promises(value) for key, value in surface.items() if key != "required"}


def demands(old, new, place=""):
    """What a caller now has to give, and did not have to."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return []
    found = [f"{place} is now required"] if new.get("required") and not old.get("required") else []
    for key, value in new.items():
        # Nobody calls a new function or command yet, nor fills a new optional namespace.
        if key in old or (isinstance(value, dict) and value.get("required")):
            found += demands(old.get(key, {}), value, f"{place}/{key}")
    return found


def test_signatures_ports_exit_codes_and_flags_are_kept(tmp_path):
    old, new = recorded("surface"), probe("surface", tmp_path)
    assert losses(promises(old), new) + demands(old, new) == []


def test_the_comparison_allows_additions_and_nothing_else():
    old = {"train": {"folder": {"required": True, "position": 0}, "seed": {"default": 1}}}
    new = {
        "train": {"folder": {"position": 0}, "seed": {"default": 1}, "device": {"default": "cpu"}},
        "fit": old["train"],
    }
    assert losses(promises(old), new) + demands(old, new) == []
    new = {"train": {"folder": {"position": 1}, "device": {"required": True}}}
    assert losses(promises(old), new) + demands(old, new) == [
        "/train/seed is gone",
        "/train/folder/position was 0 and is 1",
        "/train/device is now required",
    ]
