import json

import pytest

from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import Command, CommandResult, OutageReport, SnapshotRequest, Telemetry
from gridmend.bus.messages.points import BlindPoints
from gridmend.bus.pointmap.gateway import Gateway
from gridmend.bus.pointmap.point_map import read_point_map
from tests.simulator.rig import BREAKER, SW1, SW2, TIE, of_kind, outcomes, power_flow

MAP = """device;quantity;address;field;scale;sign;invert;on;off;payload;phase;assume;retained;max_age_s
Line.north_breaker;closed;cb/52b;;;;yes
Line.north_breaker;lockout;cb/86
Line.north_breaker;kw;cb/meter;phases[0].w;0,001;-1;;;;;A
Line.north_breaker;kw;cb/meter;phases[1].w;0,001;-1;;;;;B
Line.north_breaker;kw;cb/meter;phases[2].w;0,001;-1;;;;;C
Line.north_breaker;open_command;cb/trip
Line.north_breaker;close_command;cb/close
Line.north_sw1;closed;sw1;position;;;;2;1
Line.north_sw1;fault_flag;sw1;fpi
Line.north_sw1;good;sw1;q;;;;OK
Line.north_sw1;command;control;;;;;CLOSE;OPEN;{"to": "{device}", "do": "{value}", "id": "{id}", "by": {expires_s}}
Line.north_sw2;closed;;;;;;;;;;closed
Line.tie;closed;tie;;;;;;;;;;yes;10
RegControl.ltc;tap;ltc/tap
RegControl.ltc;held;ltc/manual
RegControl.ltc;tap_command;ltc/set;;0,5
RegControl.ltc;release_command;ltc/auto
;repair;crew
;heartbeat;alive
"""
NORMAL = {
    "cb/52b": "0", "cb/86": "false", "sw1": '{"position": 2, "fpi": false, "q": "OK"}', "tie": "OPEN",
    "cb/meter": '{"phases": [{"w": -700e3}, {"w": -650e3}, {"w": -600e3}]}', "ltc/tap": "3.000000", "ltc/manual": "0",
}  # fmt: skip


class Link:
    def __init__(self, tmp_path, text=MAP):
        (tmp_path / "points.csv").write_text(text)
        self.gateway = Gateway(read_point_map(tmp_path / "points.csv", power_flow().network), "gateway-1")
        self.agent, self.now_s = Author("agent", "agent-1"), 0.0

    def hear(self, payloads, retained=False):
        for address, payload in payloads.items():
            self.gateway.receive(address, payload.encode(), self.now_s, retained)

    def wait(self, seconds=1):
        said, end_s = [], self.now_s + seconds
        while (wake_s := self.gateway.wake_s) is not None and wake_s <= end_s:
            self.now_s = max(self.now_s, wake_s)
            said += self.gateway.step(self.now_s)
        self.now_s = end_s
        return [one for one in said + self.gateway.step(end_s) if not isinstance(one, BlindPoints)]

    def status(self, payloads, retained=False):
        self.hear(payloads, retained)
        return {name: status for said in of_kind(self.wait(), Telemetry) for name, status in said.status.items()}

    def ask(self, *devices):
        request = SnapshotRequest(**self.agent.header(self.now_s), request_id="r", devices=devices)
        return self.gateway.step(self.now_s, [request])

    def command(self, action, device, **more):
        fields = {"command_id": f"c{self.agent.sequence}", "expires_s": self.now_s + 5} | more
        return self.gateway.step(
            self.now_s, [Command(**self.agent.header(self.now_s), action=action, device=device, **fields)]
        )


@pytest.fixture
def link(tmp_path):
    link = Link(tmp_path)
    link.status(NORMAL)
    return link


def test_a_snapshot_applies_scale_sign_and_inversion_and_says_what_is_unknown(tmp_path):
    link = Link(tmp_path)
    assert link.ask() == []
    link.hear(NORMAL)
    (snapshot,) = link.wait()
    assert (snapshot.scope, snapshot.measurements[BREAKER].kw) == ("snapshot", pytest.approx(1950))
    assert {name: (s.closed, s.quality) for name, s in snapshot.status.items() if name.startswith("Line.")} == {
        BREAKER: (True, "good"), SW1: (True, "good"), SW2: (True, "good"), TIE: (False, "good"),
        "Line.south_breaker": (None, "bad"), "Line.south_sw1": (None, "bad"),
    }  # fmt: skip
    assert snapshot.status["RegControl.ltc"].tap == 3
    assert {name for name, s in snapshot.status.items() if not s.local} == {
        BREAKER,
        SW1,
        "RegControl.ltc",
        "Vsource.source",
    }


def test_the_points_of_one_trip_are_told_together_and_no_command_slips_in_before(link):
    link.hear({"cb/52b": "1"})
    assert link.wait(0.1) == []
    assert outcomes(link.command("open", SW1)) == ["busy"]
    link.hear({"cb/86": "1", "sw1": '{"fpi": true}'})
    (news,) = link.wait()
    assert (news.status[BREAKER].closed, news.status[BREAKER].lockout, news.status[SW1].fault_flag) == (
        False,
        True,
        True,
    )
    assert (news.status[BREAKER].changed_at_s, link.gateway.take_writes()) == (1, [])


@pytest.mark.parametrize(
    "payload",
    ['{"position": 0}', '{"position": 3}', '{"position": null}', '{"position": [2]}', '{"position": NaN}',
     '{"posi', "2", "", '{"position": 2, "q": "COMM_LOST"}', "[" * 5000, '{"position": 1e999}'],
    ids=lambda payload: payload[:20],
)  # fmt: skip
def test_a_position_that_cannot_be_understood_is_bad_until_a_sound_one_comes(link, payload):
    assert link.status({"sw1": payload})[SW1].quality == "bad"
    assert link.status(NORMAL)[SW1].quality == "good"


def test_a_retained_value_is_stale_unless_the_map_trusts_it_and_never_overrides_a_live_one(tmp_path):
    link = Link(tmp_path)
    status = link.status(NORMAL, retained=True)
    assert (status[BREAKER].quality, status[TIE].quality) == ("stale", "good")
    link.status(NORMAL)
    assert link.status({"cb/52b": "1"}, retained=True) == {}


def test_a_silent_field_gives_no_heartbeat_and_no_snapshot_and_is_doubted_on_its_return(link):
    link.wait(4)
    assert link.ask() == []
    assert not any(said.scope == "snapshot" for said in link.wait(20) + link.wait())
    assert link.wait(20) == []
    assert link.status({"alive": "anything"})[BREAKER].quality == "stale"


def test_a_point_goes_stale_past_its_greatest_age(link):
    link.wait(8)
    assert link.status({"alive": ""}) == {}
    link.wait(0.1)
    assert link.wait()[0].status[TIE].quality == "stale"


def test_a_poll_is_answered_from_memory_until_a_command_puts_the_position_in_doubt(link):
    assert link.ask(SW1)[0].status[SW1].quality == "good"
    link.command("open", SW1)
    assert link.ask(SW1) == []
    link.hear({"alive": "1"})
    (poll,) = [said for said in link.wait(5) if said.scope == "poll"]
    assert poll.status[SW1].quality == "stale"
    link.ask(SW1)
    assert link.status({"sw1": '{"position": 1}'})[SW1].quality == "good"


def test_a_snapshot_asks_the_field_to_refresh_where_it_can(tmp_path):
    link = Link(tmp_path, MAP + ";refresh;poll\n")
    link.ask()
    assert link.gateway.take_writes() == [("poll", "1")]


def test_a_command_is_written_once_and_is_done_when_the_position_follows(link):
    awkward = 'c"1'
    assert outcomes(link.command("open", SW1, command_id=awkward)) == ["accepted"]
    assert link.command("open", SW1, command_id=awkward)[0].repeat
    ((address, payload),) = link.gateway.take_writes()
    assert (address, json.loads(payload)) == ("control", {"to": SW1, "do": "OPEN", "id": awkward, "by": 6})
    link.hear(NORMAL)
    assert not of_kind(link.wait(), CommandResult)
    link.hear({"sw1": '{"position": 1}'})
    telemetry, result = link.wait()
    assert (telemetry.status[SW1].closed, result.outcome) == (False, "done")


def test_pulses_and_taps_go_to_their_own_addresses(link):
    link.command("open", BREAKER)
    link.command("set", "RegControl.ltc", value=-3)
    link.command("release", "RegControl.ltc")
    assert link.gateway.take_writes() == [("cb/trip", "1"), ("ltc/set", "-6"), ("ltc/auto", "1")]


def test_a_trip_on_closing_is_told_although_the_points_end_as_they_were(link):
    link.status({"cb/52b": "1", "cb/86": "1"})
    link.command("close", BREAKER)
    link.hear({"cb/86": "0", "cb/52b": "0"})
    link.hear({"cb/52b": "1", "cb/86": "1"})
    telemetry, result = link.wait()
    assert (telemetry.status[BREAKER].lockout, result.outcome) == (True, "done")


@pytest.mark.parametrize(
    ("action", "device", "more", "refusal"),
    [("open", SW1, {"expires_s": 0.5}, "expired"), ("open", TIE, {}, "invalid"), ("start", SW1, {}, "invalid"),
     ("open", "nothing", {}, "invalid"), ("open", SW1, {"field_session": "older"}, "restarted")],
)  # fmt: skip
def test_a_refused_command_writes_nothing(link, action, device, more, refusal):
    assert (outcomes(link.command(action, device, **more)), link.gateway.take_writes()) == ([refusal], [])


def test_a_repair_counts_once_and_never_from_a_retained_message(link):
    link.hear({"crew": "Line.n1_n2"}, retained=True)
    for name in ("line.N3_N4", "line.N3_N4", "Line.nowhere"):
        link.hear({"crew": name})
    assert [(said.action, said.device) for said in of_kind(link.wait(), OutageReport)] == [("repair", "Line.n3_n4")]
    assert link.gateway.dropped == 1
