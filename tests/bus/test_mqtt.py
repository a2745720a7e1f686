import socket
import subprocess
import sys
import tracemalloc

import pytest
from paho.mqtt import publish

from gridmend.bus.codec import MAX_BYTES, encode
from gridmend.bus.inbox import Packet
from gridmend.bus.messages.base import Author, Channel
from gridmend.bus.messages.field import Command, LoadReadings, SnapshotRequest, Telemetry
from gridmend.bus.messages.link import Presence
from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.pointmap.payload import Content
from gridmend.errors import InputError
from gridmend.runtime.ports import free_ports
from tests.bus.lab import Lab, collect, mosquitto, program, until

AUTHOR = Author("test", "session")
EVERYTHING = frozenset(Channel)


@pytest.fixture(scope="module", params=["embedded", "mosquitto"])
def broker(request, tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("broker")) as lab:
        yield lab.broker(request.param).address


def command():
    return Command(**AUTHOR.header(0), command_id="c", device="Line.sw1", action="open", expires_s=9)


def request():
    return SnapshotRequest(**AUTHOR.header(0), request_id="r")


def test_messages_arrive_in_order_across_topics_and_only_in_their_area(broker):
    big = LoadReadings(names=tuple(f"Load.{number:040}" for number in range(40_000)))
    sent = [Telemetry(**AUTHOR.header(0), loads=big), *(make() for _ in range(150) for make in (command, request))]
    with (
        Connection(broker, "north", EVERYTHING) as north,
        Connection(broker, "south", EVERYTHING) as south,
        Connection(broker, "north", {Channel.CLOCK}) as sender,
    ):
        sender.send_all(sent)
        assert collect(north, len(sent)) == sent
        assert south.receive(0.1) == sender.receive(0) == []


def test_what_is_malformed_retained_or_on_the_wrong_topic_is_counted_and_dropped(broker):
    old = encode(command())
    publish.single("gridmend/drops/command/command", old, 1, retain=True, hostname=broker.host, port=broker.port)
    with Connection(broker, "drops", EVERYTHING) as connection:
        until(lambda: connection.traffic.dropped["retained"], "the retained message")
        connection.publish(Packet("gridmend/drops/command/command", b"{not json"))
        connection.publish(Packet("gridmend/drops/request/snapshot_request", encode(command())))
        connection.publish(Packet("gridmend/drops/telemetry/telemetry", bytes(MAX_BYTES + 1)))
        connection.send(good := request())
        assert collect(connection, 1) == [good]
        dropped = connection.traffic.dropped
        assert (dropped["malformed"], dropped["topic"], dropped["size"]) == (1, 1, 1)
    publish.single("gridmend/drops/command/command", b"", 1, retain=True, hostname=broker.host, port=broker.port)


def test_the_broker_tells_of_a_process_that_was_killed(broker):
    script = (
        "import os; from gridmend.bus.mqtt.connection import *;"
        f"Connection(Broker(port={broker.port}), 'will', {{Channel.CLOCK}}, Presence.of('agent', 'a1')).__enter__();"
        "input(); os._exit(9)"
    )
    with (
        Connection(broker, "will", {Channel.PRESENCE}) as watcher,
        subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as process,
    ):
        assert collect(watcher, 1) == [Presence.of("agent", "a1", online=True)]
        process.kill()
        assert collect(watcher, 1) == [Presence.of("agent", "a1", online=False)]


def test_nagles_algorithm_is_off(broker):
    with Connection(broker, "a", EVERYTHING) as connection:
        assert connection._client.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_it_rejoins_a_restarted_broker_and_sends_nothing_stale(lab):
    first = lab.broker()
    with Connection(first.address, "a", {Channel.COMMAND, Channel.REQUEST}) as connection:
        first.suspend()
        assert connection.send(command())  # never acknowledged
        first.kill()
        until(lambda: not connection.connected)
        assert not connection.send(command())
        assert "is away" in connection.problem()
        lab.broker(port=first.port)
        until(lambda: connection.connections == 2)
        assert not connection._client._out_messages
        connection.send(fresh := request())
        assert collect(connection, 1) == [fresh]


@pytest.mark.parametrize("retained", [False, True])
def test_a_huge_payload_is_refused_in_little_memory_and_the_connection_goes_on(lab, retained, caplog):
    broker, huge = mosquitto(lab), lab.folder / "huge"
    huge.write_bytes(b"9" * 15 * MAX_BYTES)

    def send_it():
        where = ("-h", broker.host, "-p", broker.port, "-t", "gw/tie")
        lab.start(program("mosquitto_pub"), *where, "-q", 1, "-f", huge, *["-r"] * retained).ends_with(0)

    if retained:
        send_it()
    tracemalloc.start()
    with Connection(broker, "a", EVERYTHING, outside=["gw/tie"]) as connection:
        if not retained:
            send_it()
        (spoilt,) = collect(connection, 1)
        _, peak_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        connection.send(good := request())
        assert collect(connection, 1) == [good]
    assert (Content(spoilt.payload).value, spoilt.retained) == (None, retained)
    assert (connection.connections, connection.traffic.dropped, peak_bytes < 8 * MAX_BYTES) == (1, {"size": 1}, True)
    assert [record.topic for record in caplog.records if record.message == "dropped a message"] == ["gw/tie"]


def test_a_broker_that_is_not_there_is_named():
    with pytest.raises(InputError, match=rf"mqtt://127.0.0.1:{(port := free_ports())}: Connection refused"):
        Connection(Broker(port=port), "a", EVERYTHING).__enter__()


@pytest.mark.parametrize("area", ["", "a/b", "#", "+", "north side"])
def test_an_area_cannot_reach_into_other_topics(area):
    with pytest.raises(InputError, match="--area"):
        Connection(Broker(), area, EVERYTHING)


@pytest.mark.parametrize(
    ("url", "understood"),
    [
        ("localhost", "mqtt://localhost:1883"),
        (" MQTT://Host:1884/ ", "mqtt://host:1884"),
        ("mqtts://ann@[::1]", "mqtts://[::1]:8883"),
    ],
)
def test_an_address_is_read_as_people_write_it(url, understood):
    assert Broker.at(url, {}).url == understood


@pytest.mark.parametrize(
    ("url", "environment", "cause"),
    [
        ("http://host", {}, "expected an address"),
        ("host:port", {}, "expected an address"),
        ("mqtt://ann:hunter2@host", {}, "GRIDMEND_PASSWORD"),
        ("mqtt://ann:hunter2@host:x", {}, "expected an address"),
        ("mqtt://host", {"GRIDMEND_PASSWORD": "hunter2"}, "needs a user"),
        ("mqtt://host", {"GRIDMEND_CA_FILE": "ca.crt"}, "does not use TLS"),
        ("mqtts://host", {"GRIDMEND_CA_FILE": "absent.crt"}, "absent.crt"),
        ("mqtts://ann@host", {"GRIDMEND_PASSWORD_FILE": "absent.txt"}, "absent.txt"),
    ],
)
def test_a_bad_address_names_the_cause_and_never_the_password(url, environment, cause):
    with pytest.raises(InputError, match=cause) as error:
        Broker.at(url, environment)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    "saved", [b"p\xc3\xa4ss word\n", b"\xef\xbb\xbfp\xc3\xa4ss word\r\n", "päss word".encode("utf-16")]
)
def test_a_password_file_is_read_however_it_was_saved(tmp_path, saved):
    (tmp_path / "secret").write_bytes(saved)
    broker = Broker.at("mqtt://ann@host", {"GRIDMEND_PASSWORD_FILE": str(tmp_path / "secret")})
    assert broker.password == "päss word"
    assert "päss" not in repr(broker)
