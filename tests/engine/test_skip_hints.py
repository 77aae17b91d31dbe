"""Wherever a sketch is shown, so are its skips and their remedies."""

import json

import pytest
from markupsafe import escape

from sketchd.engine.updates.extract import Skip
from sketchd.engine.updates.skip_hints import remedy
from sketchd.grafana.sketches import sketches_dashboard
from tests.support.engines import Rig
from tests.support.replays import by_name, command_runner, config_of
from tests.support.served import Served

TOP = {"name": "shops", "type": "top", "item": "shop", "weight": "amount"}
REFUND = [{"shop": "a", "amount": 100}, {"shop": "a", "amount": -90}]


def test_a_cause_is_logged_once_with_its_field_and_without_its_value(caplog):
    rig = Rig("{name: slow, type: total, where: {'{took}%s': {gt: 1}, size: {gt: 1}}}")
    for _ in range(2):
        rig.send({"{took}%s": "private", "size": 2})
    [message] = caplog.messages
    assert message.startswith('sketch slow: events are skipped as not_a_number. Field "{took}%s" holds')
    assert "private" not in message


def test_base64_decimals_point_to_scales(caplog):
    rig = Rig("{name: n, type: total, weight: price}", stream={"format": "debezium"})
    rig.send({"op": "c", "after": {"price": "BOI="}})
    assert '"scales"' in caplog.text


def test_every_reason_has_a_remedy():
    [plan] = Rig(TOP).engine.config.plans
    assert all(remedy(plan, reason).endswith(".") for reason in Skip)


def test_the_api_the_pages_and_the_dashboard_have_the_remedy():
    served = Served(TOP, events=REFUND)
    described = served.api("shops")
    advice = described["remedies"]["negative_weight"]
    assert (described["skipped"], "deletions: true" in advice) == ({"negative_weight": 1}, True)
    for endpoint in ("estimates", "merged"):
        assert served.api(f"shops/{endpoint}")["warnings"][1:] == [f"1 event skipped: negative_weight. {advice}"]
    assert all(escape(advice) in served.get("/", query) for query in ({}, {"sketch": "shops"}))
    assert advice in sketches_dashboard(served.engine.config, "t")["panels"][-1]["description"]


@pytest.mark.parametrize("command", ["replay", "audit"])
def test_the_commands_have_the_remedy(command, tmp_path):
    run = command_runner(tmp_path)
    assert "deletions: true" in run(command, config_of(TOP), REFUND)
    summary = by_name(run(command, config_of(TOP), REFUND, "--output", "json"))["shops"]
    assert (summary["skipped"], "deletions: true" in json.dumps(summary["remedies"])) == ({"negative_weight": 1}, True)
