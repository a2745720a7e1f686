import json
import random
import re
import tracemalloc

import jsonschema
import pytest

from gridmend.bus.codec import MAX_BYTES, MAX_DEPTH, RefusedError, catalogue, decode, encode
from gridmend.bus.inbox import MAX_BACKLOG_BYTES, PEOPLES_RATE_PER_S, Inbox, Packet, Traffic
from gridmend.bus.messages.base import Channel
from gridmend.bus.messages.field import Command
from gridmend.bus.schemas import write_schemas
from tests.support import ROOT

COMMAND = {"kind": "command", "sender": "agent", "session": "s", "sequence": 1, "time_s": 2.5}
COMMAND |= {"command_id": "c1", "device": "Line.sw1", "action": "open", "expires_s": 10}


def payload(**changes):
    return json.dumps(COMMAND | changes).encode()


def nested(depth):
    return json.loads("[" * depth + "]" * depth)


def test_a_message_survives_the_trip():
    message = decode(payload())
    assert isinstance(message, Command)
    assert (message.device, message.time_s, message.version) == ("Line.sw1", 2.5, 1)
    assert decode(encode(message)) == message


def test_a_field_from_a_newer_sender_is_ignored():
    assert decode(payload(colour="red")) == decode(payload())


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (b"", "malformed"),
        (b"\xff\xfe", "malformed"),
        (b"[1]", "malformed"),
        (payload()[:-5], "malformed"),
        (payload(kind=["command"]), "malformed"),
        (payload(time_s=float("nan")), "malformed"),
        (payload(time_s="inf"), "malformed"),
        (payload(device="x" * 201), "malformed"),
        (payload(action="explode"), "malformed"),
        (payload(version=2), "version"),
        (payload(kind="greeting"), "kind"),
        (payload(extra=nested(MAX_DEPTH)), "nesting"),
        (b"[" * 1_000_000, "nesting"),
        (payload(extra="x" * MAX_BYTES), "size"),
    ],
    ids=lambda value: value if isinstance(value, str) else str(len(value)),
)
def test_a_bad_payload_is_refused_with_its_cause(bad, cause):
    with pytest.raises(RefusedError) as refusal:
        decode(bad)
    assert refusal.value.cause == cause


def test_nesting_up_to_the_limit_is_read_and_brackets_in_text_do_not_count():
    assert decode(payload(extra=nested(MAX_DEPTH - 1), device='\\"' + "[{" * 50)).device.endswith("[{")


def test_damaged_payloads_raise_nothing_but_refusals():
    rng, refused = random.Random(0), 0
    for _ in range(3000):
        damaged = bytearray(payload())
        for _ in range(rng.randint(1, 4)):
            damaged[rng.randrange(len(damaged))] = rng.choice(b'{}[]",:\\0e-\xff\x00')
        try:
            assert isinstance(decode(bytes(damaged)), Command)
        except RefusedError:
            refused += 1
    assert refused > 2000


def test_a_channel_is_held_to_its_rate_and_recovers():
    now, traffic = [0.0], Traffic()
    inbox = Inbox(traffic, clock=lambda: now[0])
    for _ in range(PEOPLES_RATE_PER_S + 30):
        inbox.put(Channel.OPERATOR, Packet("t", b"{}"))
    assert (len(inbox.take(0)), traffic.dropped) == (PEOPLES_RATE_PER_S, {"rate": 30})
    now[0] = 0.5
    for _ in range(PEOPLES_RATE_PER_S):
        inbox.put(Channel.OPERATOR, Packet("t", b"{}"))
    assert len(inbox.take(0)) == PEOPLES_RATE_PER_S // 2


def test_a_flood_of_telemetry_takes_bounded_memory_and_does_not_shut_out_a_stop():
    inbox = Inbox(traffic := Traffic())
    tracemalloc.start()
    for _ in range(200):
        inbox.put(Channel.TELEMETRY, Packet("flood", bytes(2**20)))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    inbox.put(Channel.OPERATOR, Packet("stop", bytes(2**20)))
    assert peak_bytes < 1.2 * MAX_BACKLOG_BYTES
    assert traffic.dropped["backlog"] >= 200 - 16
    assert inbox.take(0)[-1].topic == "stop"


def test_the_published_schemas_are_current(tmp_path):
    write_schemas(tmp_path)
    fresh, published = (
        {path.name: json.loads(path.read_text()) for path in folder.glob("*.json")}
        for folder in (tmp_path, ROOT / "schemas")
    )
    assert published == fresh, "run: python -m gridmend.bus.schemas schemas"


def test_a_published_schema_takes_and_refuses_what_the_codec_does():
    validator = jsonschema.Draft202012Validator(json.loads((ROOT / "schemas/command.json").read_text()))
    assert validator.is_valid(COMMAND)
    for missing in COMMAND:
        without = {key: value for key, value in COMMAND.items() if key != missing}
        assert not validator.is_valid(without)
        with pytest.raises(RefusedError):
            decode(json.dumps(without).encode())


def test_the_docs_list_every_kind_on_its_channel():
    rows = [line for line in (ROOT / "docs/messages.md").read_text().splitlines() if line.startswith("| `")]
    for kind, model in catalogue().items():
        assert any(row.startswith(f"| `{model.channel}`") and f"../schemas/{kind}.json" in row for row in rows), kind


def test_the_docs_examples_are_valid_messages():
    examples = re.findall(r"```json\n(.*?)```", (ROOT / "docs/messages.md").read_text(), re.DOTALL)
    kinds = [decode(example.encode()).kind for example in examples]
    assert kinds == ["telemetry", "telemetry", "command", "command_result", "stop"]
