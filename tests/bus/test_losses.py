"""Bursts, a broker that drops or denies in silence, and what a blind agent shows, on real Mosquitto."""

import json
import threading
import time

import paho.mqtt.client as mqtt
import pytest

from gridmend.bus.inbox import Packet
from gridmend.bus.messages.base import Author, Channel
from gridmend.bus.messages.operator import Stop
from gridmend.bus.mqtt.agent_connection import AgentConnection
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.topics import AGENT_HEARS
from tests.bus.lab import CASE, collect, mosquitto, until
from tests.field.rig import Gateway, Rig

BURST = 20_000
TOPICS = [f"gw/rtu{number // 20}/point{number % 20}" for number in range(BURST)]


def send_burst(broker):
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.max_inflight_messages_set(0)
    client.connect(broker.host, broker.port)
    client.loop_start()
    last = [client.publish(topic, '{"value": 1, "quality": 192}', 1) for topic in TOPICS][-1]
    last.wait_for_publish(60)
    client.disconnect()
    client.loop_stop()


class Stalled(AgentConnection):
    """Reads no point until it is let go, as a client on a busy machine."""

    go = threading.Event()

    def _on_message(self, *arguments):
        self.go.wait(120)
        super()._on_message(*arguments)


@pytest.fixture
def stalled():
    Stalled.go.clear()
    yield Stalled
    Stalled.go.set()


def test_a_burst_arrives_whole_with_the_shipped_settings(lab, stalled):
    broker = lab.broker().address
    with stalled(broker, "default", AGENT_HEARS, outside=TOPICS, echoed=()) as agent:
        send_burst(broker)
        stalled.go.set()
        assert [packet.topic for packet in collect(agent, BURST)] == TOPICS
        assert agent.gaps == 1


def test_on_a_broker_that_drops_a_stop_gets_through_and_the_loss_is_noticed(lab, stalled, caplog):
    broker, author = mosquitto(lab), Author("ann", "s")
    with stalled(broker, "default", AGENT_HEARS, outside=TOPICS, echoed=["gw/poll"]) as agent:
        stalled.go.set()
        agent.publish(Packet("gw/poll", b"first"))
        time.sleep(0.5)
        stalled.go.clear()
        send_burst(broker)
        agent.publish(Packet("gw/poll", b"dropped"))
        with Connection(broker, "default", {Channel.CLOCK}) as operator:
            operator.send(Stop(**author.header(0), id="1", operator="ann"))
        assert [message.kind for message in collect(agent, 1)] == ["stop"]
        stalled.go.set()
        assert len(collect(agent, 1000)) < BURST
        until(lambda: not agent.receive_all(0.2) and agent.gaps > 1, "the loss to be noticed")
    assert "max_queued_messages" in caplog.text


def test_topics_that_the_acl_denies_are_named(lab):
    (lab.folder / "acl").write_text("topic readwrite gridmend/#\n")
    broker = mosquitto(lab, f"acl_file {lab.folder / 'acl'}\n")
    (lab.folder / "points.csv").write_text("device,quantity,address\n,refresh,gw/poll\nLine.tie,closed,gw/tie\n")
    agent = lab.gridmend("agent", CASE, f"--broker={broker.url}", "--points=points.csv")
    agent.says("Line.tie closed at gw/tie: it has never arrived")
    agent.says("has not passed on gw/poll: its ACL may deny")


def test_the_commissioning_view_shows_each_point_and_flags_a_wrong_sign_and_scale():
    def encode(switch, quantity, value):
        wrong = {"north_breaker": -1, "south_breaker": 1000}[switch] if quantity == "kw" else 1
        return json.dumps({"value": value * wrong, "quality": "Bad" if switch == "tie" else "Good"})

    rig = Rig(Gateway)
    try:
        field = rig.field(encode)
        rig.agent(points=field.point_map(mistyped=[("north_sw1", "fault_flag")])).says("fault_flag9")
        views = {view["address"]: view for view in json.loads(rig.operator("points", "--json").stdout)["points"]}
        table, status = rig.operator("points", "--doubtful").stdout, rig.operator("status").stdout
    finally:
        rig.close()
    closed = views["gw/north_sw1/closed"]
    assert (closed["payload"], closed["value"], closed["quality"]) == ('{"value": 1, "quality": "Good"}', True, "good")
    assert closed["age_s"] < 70
    assert views["gw/north_breaker/kw"]["remark"].endswith("so the sign may be wrong")
    assert views["gw/south_breaker/kw"]["remark"].endswith("so the scale may be wrong")
    assert 'its quality is "Bad"' in table
    assert "gw/north_sw1/closed" not in table
    assert "Blind: Line.north_sw1 fault_flag at gw/north_sw1/fault_flag9: it has never arrived" in status
