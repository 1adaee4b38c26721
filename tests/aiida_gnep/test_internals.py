"""The shortcuts must give what AiiDA gives without them."""

import io
import sqlite3
from contextlib import closing
from itertools import product

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.manage import get_manager

from aiida_gnep import internals


@pytest.fixture
def storage(aiida_profile):
    with internals.storage_shortcuts():
        yield get_manager().get_profile_storage()


def test_links_are_those_of_aiidas_own_query(storage):
    caller, job, given, made = orm.WorkflowNode().store(), orm.CalculationNode(), orm.Int(1).store(), orm.Str("a")
    job.base.links.add_incoming(caller, LinkType.CALL_CALC, "job_1")
    for label in ("job_1", "jobs1", "Job_2"):
        job.base.links.add_incoming(given, LinkType.INPUT_CALC, label)
    made.base.links.add_incoming(job.store(), LinkType.CREATE, "result")
    made.store().base.links.add_incoming(caller, LinkType.RETURN, "result")
    types = ((), LinkType.CREATE, [LinkType.INPUT_CALC, LinkType.RETURN])
    found = 0
    for node, *rest in product((job, made), types, (None, "job_%", r"job\_1"), ("incoming", "outgoing"), (False, True)):
        ours, theirs = (
            node.base.links.get_stored_link_triples(None, *rest),
            internals._OWN_LINKS(node.base.links, None, *rest),
        )
        assert sorted(map(repr, ours)) == sorted(map(repr, theirs))
        found += len(ours)
    assert found > 40


def test_a_cycle_and_a_repeated_label_are_still_refused(storage):
    given, job = orm.Int(1).store(), orm.CalculationNode()
    job.base.links.add_incoming(given, LinkType.INPUT_CALC, "x")
    with pytest.raises(ValueError, match="already has an incoming"):
        job.base.links.add_incoming(orm.Int(2), LinkType.INPUT_CALC, "x")
    with pytest.raises(ValueError, match="cycle"):
        given.base.links.add_incoming(job.store(), LinkType.CREATE, "result")


def test_what_another_program_writes_is_seen_at_once_and_is_not_overwritten(storage):
    node = orm.Int(1).store()
    node.base.extras.set("ours", 1)
    assert node.label == ""
    with closing(sqlite3.connect(storage.filepath_database)) as other, other:
        change = "UPDATE db_dbnode SET label = 'new', extras = json_set(extras, '$.theirs', 2) WHERE id = ?"
        other.execute(change, [node.pk])
    node.base.extras.set("more", 3)
    query = orm.QueryBuilder().append(orm.Int, filters={"id": node.pk}, project=["extras.theirs", "extras.more"])
    assert (node.label, query.one()) == ("new", [2, 3])


def test_a_file_stays_readable_when_the_store_is_packed(storage):
    node = orm.SinglefileData(io.BytesIO(b"packed meanwhile")).store()
    assert node.get_content() == "packed meanwhile"
    with storage.get_container() as other:
        other.pack_all_loose()
        other.clean_storage()
    assert node.get_content() == "packed meanwhile"
