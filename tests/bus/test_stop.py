"""A stop reaches an agent that was down or is flooded, and does not come back once it is lifted."""

import json
import sys
import threading

import pytest

from gridmend.bus.codec import encode
from gridmend.bus.inbox import Packet
from gridmend.bus.messages.base import Author, Channel
from gridmend.bus.messages.operator import Approve, SetMode, Stop, Tag
from gridmend.bus.mqtt.agent_connection import AgentConnection, _OperatorsConnection
from gridmend.bus.mqtt.client import OperatorClient
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.mqtt.kept_stop import kept_stop
from gridmend.bus.topics import AGENT_HEARS
from tests.bus.lab import CASE, RESTORABLE_KW, SCENARIO, collect, mosquitto, steps_of, summary_of, until
from tests.cli.conftest import gridmend  # noqa: F401

ANN = Author("ann", "s")
FLOOD = """import sys, paho.mqtt.publish as publish
junk = [(f"gridmend/default/operator/{kind}", "junk", 0) for kind in ("stop", "mode")] * 2500
while True:
    publish.multiple(junk, hostname="127.0.0.1", port=int(sys.argv[1]))
    print("flooding", flush=True)
"""


def signed(kind, identity, **fields):
    return kind(**ANN.header(0), id=identity, operator="ann", **fields)


@pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
def test_a_stop_holds_for_an_agent_that_was_down_until_it_is_lifted(lab, gridmend, kind):  # noqa: F811
    broker = lab.broker(kind)

    def fault_with_a_new_agent(name):
        """The agent waits for no other, and has no journal."""
        agent = lab.gridmend("agent", CASE, "--mode=auto", "--lease-s=0", "--no-journal", broker.option)
        lab.gridmend("sim", CASE, SCENARIO, f"--out={name}", broker.option).ends_with(0)
        return agent, lab.folder / name

    said = gridmend("stop", "--wait-s=0.2", broker.option)
    assert (said.code, "The broker keeps the stop" in said.err) == (1, True)
    agent, out = fault_with_a_new_agent("stopped")
    assert [step["action"] for step in steps_of(out)] == ["fault", "trip"]
    assert json.loads(gridmend("status", "--json", broker.option).out)["stopped"]
    assert gridmend("mode", "advisory", broker.option).code == 0
    until(lambda: kept_stop(broker.address, "default") is None, "the broker to forget the stop")
    agent.kill()
    assert summary_of(fault_with_a_new_agent("lifted")[1])["restored_kw"] == RESTORABLE_KW


def test_a_stop_that_the_broker_denies_is_not_said_to_be_kept(lab, gridmend):  # noqa: F811
    (lab.folder / "acl").write_text("topic read gridmend/#\n")
    broker = mosquitto(lab, f"acl_file {lab.folder / 'acl'}\n")
    said = gridmend("stop", "--wait-s=0.2", f"--broker={broker.url}")
    assert (said.code, "Count on no stop" in said.err) == (1, True)


def test_a_stop_gets_through_a_broker_that_retains_nothing(lab):
    broker = mosquitto(lab, "retain_available false\n")
    with AgentConnection(broker, "default", AGENT_HEARS) as agent, OperatorClient(broker, "default") as operator:
        operator.send(stop := signed(Stop, "1"))
        assert collect(agent, 1) == [stop]


def test_a_stop_is_the_only_retained_request_that_counts_and_is_there_on_joining(lab):
    broker, stop, mode = lab.broker().address, signed(Stop, "1"), signed(SetMode, "2", mode="shadow")
    with Connection(broker, "default", {Channel.CLOCK}) as operator:
        for request in (stop, mode):
            operator.publish(Packet(operator.prefix + request.subtopic, encode(request), retained=True))
    with AgentConnection(broker, "default", AGENT_HEARS) as agent:
        assert (agent.receive(0), agent.traffic.dropped) == ([stop], {"retained": 1})


def test_junk_shuts_out_no_request_and_no_other_request_shuts_out_a_stop(lab):
    broker, tag = lab.broker().address, signed(Tag, "tag", device="Line.tie", tag="hot_line")
    with (
        AgentConnection(broker, "default", AGENT_HEARS) as agent,
        Connection(broker, "default", {Channel.CLOCK}) as ann,
    ):
        for kind in ("stop", "tag") * 1000:
            ann.publish(Packet(f"gridmend/default/operator/{kind}", b"junk"))
        ann.send_all([tag, *(signed(Approve, str(number), plan="p") for number in range(2000)), signed(Stop, "stop")])
        heard = []
        until(lambda: heard.extend(agent.receive(0.2)) or "stop" in {request.id for request in heard}, "the stop")
    assert (heard[0], agent.traffic.dropped["malformed"], agent.traffic.dropped["rate"] > 0) == (tag, 2000, True)


def test_a_stop_passes_a_flood_that_fills_the_agents_queue_at_the_broker(lab, monkeypatch):
    def slowly(connection, packet):
        """As on a busy machine. Without its pause, the test would depend on who reads faster."""
        at_once(connection, packet)
        is_over.wait(0.1)

    broker, at_once, is_over = mosquitto(lab), _OperatorsConnection._deliver, threading.Event()
    monkeypatch.setattr(_OperatorsConnection, "_deliver", slowly)
    with AgentConnection(broker, "default", AGENT_HEARS) as agent, OperatorClient(broker, "default") as operator:
        flood = lab.start(sys.executable, "-c", FLOOD, broker.port)
        flood.says("flooding")
        operator.send(stop := signed(Stop, "1"))
        assert collect(agent, 1) == [stop]
        assert agent.traffic.dropped["malformed"] < 2500  # so it has not waited for its turn
        flood.kill()
        is_over.set()
