"""How the findings of a campaign, and of several validations, make one verdict."""

import pytest

from pygnep.validation.accuracy import Error
from pygnep.validation.check import Finding
from pygnep.validation.table import Tolerances
from pygnep.validation.verdict import carried_over, combined, has_failed_check, verdict_on, with_objections


def finding(subject, status, kind=None):
    title, _, case = subject.partition(",")[0].partition(" ")
    case = case if title in ("EOS", "RDF") else ""
    return Finding(kind or title.lower(), subject, "figure", status, "it is so", case=case)


def verdict(*findings, accuracy=None):
    return verdict_on({}, Tolerances(), {}, accuracy, findings)


EOS = finding("EOS a", "passed")
BAD_RDF, GOOD_RDF, NOISY_RDF = (finding("RDF b, total", status) for status in ("failed", "passed", "not judged"))
BLOWN_UP = finding("Active learning", "failed", "loop")
COARSE = finding("Labels", "not judged")
INACCURATE = {"train": {}, "test": {"force": Error(2.09, 2.5, "a frame", 2.0)}}


def test_passed_checks_do_not_outweigh_what_else_is_known():
    assert verdict(EOS)["verdict"] == "passed"
    assert verdict(EOS, BLOWN_UP)["verdict"] == "failed"
    assert verdict(EOS, COARSE)["verdict"] == "incomplete"
    assert verdict(EOS, accuracy=INACCURATE)["reasons"] == [
        "Test set: the force RMSE is 2090 meV/Å (tolerance 875 meV/Å)."
    ]


def test_without_checks_it_can_fail_but_not_pass():
    assert verdict(accuracy=INACCURATE)["verdict"] == "failed"
    assert verdict(finding("Active learning", "passed", "loop"))["verdict"] == "incomplete"


def test_imprecise_labels_are_named_among_the_first_reasons():
    assert (
        verdict(*[BAD_RDF] * 9, COARSE)["reasons"][1] == verdict(NOISY_RDF, COARSE)["reasons"][0] == "Labels: it is so."
    )


@pytest.mark.parametrize(
    ("first", "second", "word"),
    [
        ([EOS, BAD_RDF], [EOS], "failed"),
        ([BAD_RDF], [GOOD_RDF], "failed"),
        ([EOS, NOISY_RDF], [EOS], "incomplete"),
        ([EOS, NOISY_RDF], [GOOD_RDF], "passed"),
        ([finding("RDF b", "not judged", "job")], [GOOD_RDF], "passed"),
        ([EOS, COARSE], [EOS, GOOD_RDF], "incomplete"),
        ([], [EOS], "passed"),
    ],
)
def test_the_order_of_two_validations_does_not_matter(first, second, word):
    both = [verdict(*first), verdict(*second)]
    assert combined(both)["verdict"] == combined(both[::-1])["verdict"] == word


def test_a_failure_follows_a_continued_campaign_until_its_case_is_judged_again():
    failed = verdict(EOS, BAD_RDF)
    assert verdict(EOS, *carried_over(failed, is_same_potential=True))["verdict"] == "failed"
    second = verdict(EOS, *carried_over(failed, is_same_potential=False))
    third = verdict(EOS, *carried_over(second, is_same_potential=False))
    assert (
        second["reasons"]
        == third["reasons"]
        == ["RDF b, total: it failed before, and was not checked again: it is so."]
    )
    assert verdict(EOS, GOOD_RDF, *carried_over(third, is_same_potential=False))["verdict"] == "passed"


def test_only_a_failed_simulation_sends_the_loop_on():
    assert has_failed_check(verdict(BAD_RDF))
    assert not has_failed_check(verdict(EOS, BLOWN_UP, accuracy=INACCURATE))


def test_a_verdict_of_version_1_changes_only_for_an_objection():
    check = {"kind": "eos", "subject": "EOS a", "quantity": "v0", "status": "passed", "text": "it is so"}
    old = {"format_version": 1, "verdict": "passed", "reasons": [], "checks": [check], "tolerances": {"v0": 1.0}}
    assert with_objections(old, {}, [finding("Active learning", "passed", "loop")]) == old
    assert (
        with_objections(old, INACCURATE, [])["verdict"] == with_objections(old, {}, [BLOWN_UP])["verdict"] == "failed"
    )
