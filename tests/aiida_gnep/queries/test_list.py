"""Filters, and the choice of the best. Each test has elements of its own, since the profile is shared."""

import pytest

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.queries import best_potential, describe, find_potentials
from aiida_gnep.queries.catalogue import parse_elements
from aiida_gnep.queries.model_card import model_card
from tests.aiida_gnep.queries.support import stored, uuids


@pytest.fixture(scope="module")
def sets(make):
    return [stored(make.frames(size)) for size in (1, 2, 3, 1)]


def test_filters(make, sets, cli):
    pure = make.potential(sets[0], elements=["Ne"], error=0.3, verdict="failed").uuid
    mixed = make.potential(sets[0], sets[1], elements=["Ne", "He"], error=0.1, verdict="passed")
    bare = make.potential(sets[0], elements=["Ne", "Ar"], error=0.2).uuid

    def found(**conditions):
        return uuids(find_potentials(elements="Ne", **conditions))

    assert found() == [pure, mixed.uuid, bare]
    assert (found(system="Ne"), found(system=["Ne", "He"])) == ([pure], [mixed.uuid])
    assert [found(verdict=word) for word in ("passed", "failed", "none")] == [[mixed.uuid], [pure], [bare]]
    assert (found(max_force_rmse=0.2), found(max_energy_rmse=0.015)) == ([mixed.uuid, bare], [mixed.uuid])
    assert found(max_force_rmse=0) == found(max_virial_rmse=9) == []
    printed = cli("list", "--elements", "ne", "--elements", "He", "--verdict", "PASSED", "--json")
    assert printed["potentials"] == find_potentials(system="He-Ne")
    assert cli("list", "--system", "Ne-U") == "No potential fits.\n"


def test_on_a_common_set_the_lowest_error_wins_among_those_that_passed(make, sets):
    def candidate(train, error, verdict):
        return make.potential(train, test=sets[3], elements=["Li"], error=error, verdict=verdict).uuid

    tested = candidate(sets[0], 0.01, "failed")
    candidate(sets[0], 0.02, None)
    assert best_potential("Li")["uuid"] == tested
    assert "None passed" in best_potential("Li")["choice"]["reason"]
    winner = candidate(sets[0], 0.1, "passed")
    candidate(sets[2], 0.2, "passed")
    best = best_potential("Li")
    assert (best["uuid"], best["choice"]["comparable"], best["choice"]["rivals"]) == (winner, True, [])
    assert best_potential("Li-U") is None


def test_a_failure_counts_only_against_a_rival_that_passed_that_check(make, sets):
    def candidate(error, verdict, **checks):
        potential = make.potential(sets[0], test=sets[3], elements=["Rb"], error=error)
        make.verdict(potential, verdict, checks=checks)
        return potential.uuid

    tested = candidate(0.01, "failed", bcc="passed", fcc="failed")
    candidate(0.02, "incomplete")
    assert best_potential("Rb")["uuid"] == tested
    sound = candidate(0.015, "incomplete", fcc="passed", hcp="not judged")
    assert best_potential("Rb")["uuid"] == sound
    candidate(0.03, "passed", fcc="passed")
    assert best_potential("Rb")["uuid"] == sound
    proven = candidate(0.012, "passed", bcc="passed")
    assert best_potential("Rb")["uuid"] == proven


def test_where_errors_cannot_rank_them_the_better_tested_wins(make, sets):
    make.potential(sets[2], elements=["Cs"], error=0.001)
    make.potential(sets[2], sets[1], elements=["Cs"], error=0.01)
    tested = make.potential(sets[0], test=sets[3], elements=["Cs"], error=0.02)
    assert best_potential("Cs")["uuid"] == tested.uuid


@pytest.mark.parametrize("as_a_file", [False, True])
def test_a_later_validation_erases_no_failure(make, sets, as_a_file):
    potential = make.potential(sets[0], elements=["Xe"])
    copy = PotentialData.from_text(potential.get_text()) if as_a_file else potential
    make.verdict(copy, "failed", ["It is too soft."], {"fcc": "passed", "hcp": "failed"})
    make.verdict(potential, "passed", checks={"fcc": "passed"})
    for node in (potential, copy):
        answer = describe(node)
        assert (answer["verdict"], answer["reasons"]) == ("failed", ["It is too soft."])


def test_the_validation_errors_of_a_refit_are_not_shown_as_its_own(make, sets, cli):
    member = make.potential(sets[0], sets[1], elements=["Ca"])
    refit = make.potential(sets[0], sets[1], elements=["Ca"], start=member, refit="member")
    rows = cli("list", "--system", "Ca").splitlines()[1:3]
    assert ["before the refit" in row for row in rows] == [False, True]
    assert [record["refit"] for record in find_potentials(system="Ca")] == [None, "member"]
    for text in (cli("diff", member.uuid, refit.uuid), cli("show", refit.uuid), model_card(describe(refit), None)):
        assert "validation, before the refit" in text
        assert "those of the best member" in text


def test_a_potential_of_emt_is_never_better_than_one_of_dft(make, sets):
    toy = DatasetData.from_frames(make.frames(1), {"engine": "ase", "calculator": "emt"})
    make.potential(toy, elements=["Be"], error=0.01, verdict="passed")
    real = make.potential(sets[0], elements=["Be"], verdict="incomplete")
    assert best_potential("Be")["uuid"] == real.uuid


def test_a_teacher_is_named_as_such(make, cli):
    level = {"format_version": 1, "engine": "ase", "calculator": "nep", "potential": "ab12" * 16, "parameters": {}}
    student = make.potential(DatasetData.from_frames(make.frames(1), level), elements=["Sr"])
    card = model_card(describe(student), None)
    assert "whose own errors come on top" in card and "EMT" not in card
    for text in (card, cli("list", "--system", "Sr"), " ".join(cli("show", student.uuid).split())):
        assert "NEP teacher" in text and "ab12ab12" in text


def test_errors_on_different_sets_do_not_decide(make, sets, cli):
    easy = make.potential(sets[0], test=sets[3], elements=["Na"], error=0.01).uuid
    broad = make.potential(sets[2], test=sets[1], elements=["Na"], error=0.2).uuid
    make.potential(sets[2], test=sets[1], elements=["Na"], error=0.3)
    best = best_potential("Na")
    assert (best["uuid"], best["choice"]["comparable"], best["choice"]["rivals"]) == (broad, False, [easy])
    assert "cannot rank them" in " ".join(cli("list", "--best", "--system", "Na").split())


def test_a_common_validation_set_will_do(make, sets):
    make.potential(sets[2], sets[1], test=sets[3], elements=["K"], error=0.2)
    better = make.potential(sets[0], sets[1], elements=["K"], error=0.1).uuid
    assert best_potential("K")["uuid"] == better
    assert "common validation set" in best_potential("K")["choice"]["reason"]


@pytest.mark.parametrize("text", ["Sb-Te", "sb, te", "Sb2Te3", "SbTe", "Sb\N{EN DASH}Te", ["Sb", "te"]])
def test_spellings_of_elements(text):
    assert parse_elements(text) == ["Sb", "Te"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--elements", "Xx"], "'Xx' is not an element"),
        (["--system", "%"], "'%' is not an element"),
        (["--system", "CO"], "Write Co or C-O"),
        (["--system", ""], "needs an element"),
        (["--max-force-rmse", "nan"], "not negative"),
    ],
)
def test_bad_conditions(cli, arguments, message):
    assert message in cli("list", *arguments, status=2)
