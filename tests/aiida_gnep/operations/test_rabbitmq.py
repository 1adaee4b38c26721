"""The consumer timeout, with a stand-in for the server's greeting and for rabbitmqctl."""

import json
from types import SimpleNamespace

import pytest
from aiida import orm

from aiida_gnep.operations import daemon, rabbitmq
from tests.aiida_gnep.operations.support import cli, write_campaign

SERVER = {"connected": True, "version": "3.10.8", "cluster_name": "rabbit@here"}
REFUSAL = "Only root or rabbitmq should run rabbitmqctl"
LONG = "consumer_timeout = 36000000000"


def answer(value, name="rabbit@here"):
    return f'{{<<"{name}">>,{{ok,{value}}}}}'


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Sets what rabbitmqctl prints, and the server's files."""
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    for name in ("CONDA_PREFIX", "RABBITMQ_CONFIG_FILE", "RABBITMQ_ADVANCED_CONFIG_FILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(rabbitmq, "_SETTINGS_FOLDERS", (str(tmp_path),))

    def set_up(output, files=()):
        (tmp_path / "rabbitmqctl").write_text(f"#!/bin/sh\necho '{output}'\n")
        (tmp_path / "rabbitmqctl").chmod(0o755)
        (tmp_path / "conf.d").mkdir(exist_ok=True)
        for name, text in dict(files).items():
            (tmp_path / name).write_text(text)

    return set_up


@pytest.mark.parametrize(
    ("output", "files", "vouched", "status", "said"),
    [
        (answer(1800000), {}, False, "problem", "of 30 minutes"),
        (answer(1800000), {"rabbitmq.conf": LONG}, True, "problem", "restart RabbitMQ"),
        (answer(36000000000), {}, False, "ok", "417 days"),
        (answer("undefined"), {}, False, "ok", "no consumer timeout"),
        (answer(36000000000, "rabbit@other"), {}, False, "problem", "cannot be read"),
        (REFUSAL, {"rabbitmq.conf": f"# {LONG}"}, False, "problem", "verdi config set warnings.rabbitmq_version false"),
        (REFUSAL, {}, True, "note", "taken to be long enough"),
        (REFUSAL, {"rabbitmq.conf": LONG}, False, "ok", "417 days"),
        (REFUSAL, {"rabbitmq.conf": LONG, "conf.d/a.conf": "consumer_timeout=3600000"}, True, "problem", "60 minutes"),
        (REFUSAL, {"advanced.config": "[{rabbit, [{consumer_timeout, undefined}]}]."}, False, "ok", "no consumer"),
        (REFUSAL, {"advanced.config": "%% {consumer_timeout, undefined}"}, False, "problem", "cannot be read"),
    ],
)
def test_the_timeout_is_read_where_it_can_be(server, output, files, vouched, status, said):
    server(output, files)
    finding = rabbitmq.timeout_diagnostic(SERVER, "127.0.0.1", vouched)
    assert (finding.status, said in finding.message) == (status, True), finding.message
    assert (LONG in finding.message) == (status == "problem")


def test_this_machine_says_nothing_of_another_s_server_and_old_ones_have_no_timeout(server):
    server(answer(36000000000), {"rabbitmq.conf": LONG})
    assert rabbitmq.timeout_diagnostic(SERVER, "broker.invalid", False).status == "problem"
    assert rabbitmq.timeout_diagnostic({**SERVER, "version": "3.8.14"}, "broker.invalid", False).status == "ok"


def test_nothing_is_submitted_to_such_a_broker_and_the_doctor_says_why(server, monkeypatch, tmp_path, pygnep_code):
    server(answer(1800000))
    profile = SimpleNamespace(process_control_backend="core.rabbitmq", process_control_config={})
    monkeypatch.setattr(rabbitmq, "current_profile", lambda: profile)
    monkeypatch.setattr(rabbitmq, "_server_properties", lambda: SERVER)
    nodes = orm.QueryBuilder().append(orm.Node).count()
    with monkeypatch.context() as patch:
        patch.setattr(daemon, "has_broker", lambda: True)
        exit_status, _, log = cli("run", write_campaign(tmp_path, pygnep_code.uuid, 95, batches=1), "--submit")
    assert (exit_status, LONG in log, orm.QueryBuilder().append(orm.Node).count()) == (2, True, nodes)
    (finding,) = (each for each in json.loads(cli("doctor", "--json")[1])["findings"] if each["subject"] == "broker")
    assert (finding["status"], LONG in finding["message"]) == ("problem", True)
