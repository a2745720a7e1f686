"""Quality and time in other people's payloads, and points that are levels on the wire."""

import json

import pytest

from gridmend.bus.messages.field import OutageReport, Telemetry
from gridmend.bus.pointmap.payload import timestamp_s
from tests.pointmap.test_gateway import Link
from tests.simulator.rig import BREAKER, SW1, of_kind

NOON_S = 1_767_268_800  # 2026-01-01 12:00 UTC: 20,454 days and a half after 1970
HEAD = "device,quantity,address,field,quality_field,good_quality,timestamp_field,by_exception\n"
USUAL = HEAD + f"{BREAKER},closed,cb\n{SW1},closed,sw\n{SW1},fault_flag,fpi\n,repair,crew\n,refresh,poll\n"


def link_at_noon(tmp_path, text=USUAL):
    link = Link(tmp_path, text)
    link.now_s = float(NOON_S)
    return link


def stamped(value, at_s):
    return json.dumps({"value": value, "timestamp": at_s})


@pytest.mark.parametrize(
    "raw",
    [NOON_S, NOON_S * 1000, str(NOON_S * 1000), NOON_S * 10**6, "2026-01-01T12:00:00Z", "2026-01-01 12:00:00.000",
     "2026-01-01T13:30:00+01:30", "2026-01-01t12:00:00.0000000z"],
)  # fmt: skip
def test_a_timestamp_is_read_in_each_usual_form(raw):
    assert timestamp_s(raw) == NOON_S


@pytest.mark.parametrize(
    ("more", "quality"),
    [({}, "good"), ({"QUALITY": "GOOD"}, "good"), ({"quality": True}, "good"), ({"Quality": 192}, "good"),
     ({"quality": "192"}, "good"), ({"quality": "Bad"}, "bad"), ({"quality": 0}, "bad"), ({"quality": 1}, "bad"),
     ({"quality": 64}, "bad"), ({"quality": False}, "bad"), ({"quality": None}, "bad"), ({"quality": "OK"}, "bad")],
)  # fmt: skip
def test_only_good_true_or_192_is_good_quality(tmp_path, more, quality):
    link = Link(tmp_path, USUAL)
    link.status({"cb": "0"})
    assert link.status({"cb": json.dumps({"Value": 1} | more)})[BREAKER].quality == quality


def test_the_map_can_name_other_fields_and_codes(tmp_path):
    link = link_at_noon(tmp_path, HEAD + f"{BREAKER},closed,cb,stVal,q.validity,0|OK,$.t\n")

    def status(value, validity, **more):
        return link.status({"cb": json.dumps({"stVal": value, "q": {"validity": validity}} | more)})[BREAKER]

    assert status(True, 0, t=link.now_s).quality == "good"
    assert status(True, 192, t=link.now_s).quality == "bad"
    assert status(True, "ok", t=link.now_s).quality == "good"
    assert status(False, 0, t=NOON_S + 2.5).changed_at_s == pytest.approx(NOON_S + 2.5, abs=0.01)
    assert status(False, 0).quality == "bad"


def test_a_good_row_that_reads_the_quality_keeps_its_own_codes(tmp_path):
    link = Link(tmp_path, f"device,quantity,address,field,on\n{BREAKER},closed,cb\n{BREAKER},good,cb,quality,OK\n")
    assert link.status({"cb": '{"value": 1, "quality": "OK"}'})[BREAKER].quality == "good"


def test_an_arrays_item_is_picked_by_its_id_and_a_pulse_within_one_payload_is_seen(tmp_path):
    rows = f"{BREAKER},closed,iot,values[id=Sub.CB1.52a].v\n{SW1},fault_flag,iot,values[Sub.SW1.FPI].v\n"
    link = link_at_noon(tmp_path, HEAD + rows)

    def status(*items):
        values = [{"id": name, "v": value, "q": good, "t": 1000 * link.now_s} for name, value, good in items]
        return link.status({"iot": json.dumps({"timestamp": 1000 * link.now_s, "values": values})})

    assert status(("Sub.SW1.FPI", False, True), ("Sub.CB1.52a", True, True))[BREAKER].closed is True
    pulse = status(("Sub.SW1.FPI", True, True), ("Sub.SW1.FPI", False, True))
    assert (list(pulse), pulse[SW1].fault_flag, pulse[SW1].flag_rose_s) == ([SW1], False, NOON_S + 1)
    assert status(("Sub.CB1.52a", True, False))[BREAKER].quality == "bad"


@pytest.mark.parametrize("age_s", [0.5, 86400])
def test_a_change_that_is_older_than_the_value_in_hand_is_not_news(tmp_path, age_s):
    link = link_at_noon(tmp_path)
    link.status({"cb": stamped(1, NOON_S)})
    assert link.status({"cb": stamped(0, NOON_S - age_s)}) == {}


def test_an_old_change_is_stale_until_the_field_stands_by_it(tmp_path):
    link = link_at_noon(tmp_path)
    link.status({"cb": stamped(1, NOON_S - 7 * 86400)})
    status = link.status({"cb": stamped(0, NOON_S - 86400)})[BREAKER]
    assert (status.closed, status.quality) == (True, "stale")
    link.wait(1)
    assert link.gateway.take_writes() == [("poll", "1")]
    status = link.status({"cb": stamped(0, NOON_S - 86400)})[BREAKER]
    assert (status.closed, status.quality, status.changed_at_s) == (False, "good", None)


@pytest.mark.parametrize(
    ("down_s", "is_read"), [(-1399.9, False), (-7 * 86400, True), (2, True)], ids=["pulse", "replay", "fresh reading"]
)
def test_a_pulse_with_old_timestamps_may_have_been_just_now(tmp_path, down_s, is_read):
    link = link_at_noon(tmp_path)
    for _ in range(2):
        link.status({"fpi": stamped(0, NOON_S - 7 * 86400)})
        link.wait(1)
    link.status({"fpi": stamped(1, NOON_S - 1400)})
    for _ in range(2):
        link.status({"fpi": stamped(0, NOON_S + down_s)})
        link.wait(1)
    assert (link.status({"sw": "1"})[SW1].flag_read_s > NOON_S) == is_read


def test_a_flag_that_first_comes_up_with_an_old_timestamp_has_not_just_risen(tmp_path):
    status = link_at_noon(tmp_path).status({"fpi": stamped(1, NOON_S - 86400)})
    assert status[SW1].flag_rose_s == NOON_S - 86400


def test_a_clock_that_is_set_back_is_followed(tmp_path):
    link = link_at_noon(tmp_path)
    link.status({"cb": stamped(1, NOON_S)})
    told = [link.status({"cb": stamped(0, link.now_s - 3600)}) for _ in range(5)]
    assert [status[BREAKER].closed for status in told if status] == [False]


@pytest.mark.parametrize(("vouched", "read_s"), [("", 0), ("yes", 2)])
def test_a_field_that_reports_by_exception_can_vouch_for_a_flag_with_its_heartbeat(tmp_path, vouched, read_s):
    link = Link(tmp_path, HEAD + f"{SW1},fault_flag,fpi,,,,,{vouched}\n,heartbeat,alive\n")
    link.hear({"fpi": "0"})
    link.wait(2)
    link.hear({"alive": "1"})
    assert of_kind(link.ask(SW1), Telemetry)[0].status[SW1].flag_read_s == read_s


def repairs(link, payload, retained=False, wait_s=20):
    link.hear({"crew": payload}, retained)
    said = []
    for _ in range(wait_s):
        link.hear({"cb": "1"})
        said += link.wait()
    return [(report.device, report.at_s) for report in of_kind(said, OutageReport)]


def test_a_level_that_answers_the_first_poll_is_no_repair_and_a_change_of_it_is(tmp_path):
    link = Link(tmp_path, USUAL)
    link.ask()
    assert repairs(link, "Line.n3_n4") == repairs(link, "Line.n3_n4") == []
    assert repairs(link, "Line.n5_n6") == [("Line.n5_n6", 40)]


def test_a_first_repair_counts_once_the_field_has_been_heard_without_one(tmp_path):
    link = Link(tmp_path, USUAL)
    link.ask()
    for _ in range(30):
        link.status({"cb": "1", "sw": "1", "fpi": "0"})
    assert repairs(link, "Line.n3_n4") == [("Line.n3_n4", 30)]


def test_a_repair_with_a_timestamp_of_its_own_counts_at_that_time_even_if_retained(tmp_path):
    link = link_at_noon(tmp_path)
    assert repairs(link, stamped("Line.n3_n4", NOON_S - 500), retained=True) == [("Line.n3_n4", NOON_S - 500)]


def test_a_level_that_the_gateway_stamps_as_it_sends_is_no_repair(tmp_path):
    link = link_at_noon(tmp_path)
    said = []
    for _ in range(6):
        link.ask()
        link.hear({"cb": stamped(1, link.now_s), "crew": stamped("Line.n3_n4", link.now_s)})
        said += link.wait(20)
    assert of_kind(said, OutageReport) == []
