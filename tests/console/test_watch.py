import pytest

from gridmend.bus.messages import agent
from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import Measurement, OutageReport, Status, Telemetry
from gridmend.bus.messages.link import Presence
from gridmend.console.watch import MOST_EVENTS, STALE_S, Watch

BREAKER = "Line.north_breaker"


@pytest.fixture
def field():
    return Author("field", "first")


@pytest.fixture
def watch(village, field):
    watch = Watch(village)
    watch.hear(Telemetry(**field.header(0), scope="snapshot"), 0)
    return watch


def position(field, at_s, **status):
    return Telemetry(**field.header(at_s), status={BREAKER.upper(): Status(**status)})


def test_load_served_follows_the_positions(watch, field):
    watch.hear(position(field, 1, closed=False, lockout=True), 0)
    view = watch.view(0, after=0)
    assert [(point["served_kw"], point["out_kw"]) for point in view["points"]] == [(3800, 0), (1700, 2100)]
    assert view["lockouts"] == [BREAKER]
    assert watch.view(0, after=view["points"][-1]["serial"])["points"] == []


def test_a_late_message_does_not_undo_a_newer_position_and_a_gap_calls_for_a_snapshot(watch, field):
    older, newer = position(field, 1, closed=False), position(field, 2, closed=True)
    assert not watch.needs_snapshot
    watch.hear(newer, 0)
    watch.hear(older, 0)
    assert BREAKER in watch.state.closed
    assert watch.needs_snapshot


def test_a_doubtful_position_stays_so_until_a_good_one_comes(watch, field):
    watch.hear(position(field, 1, quality="stale"), 0)
    watch.hear(position(field, 2, fault_flag=True), 0)
    assert watch.view(0, 0)["doubtful"] == [BREAKER]
    watch.hear(position(field, 3, closed=True), 0)
    assert watch.view(0, 0)["doubtful"] == []


def test_a_feeder_is_loaded_against_its_first_line_and_a_bad_reading_is_dropped(watch, field):
    reading = Measurement(kw=2000, amps=(90, 100, 95), v_pu=(1.0, 0.98, 0.0))
    watch.hear(Telemetry(**field.header(1), measurements={BREAKER: reading, "Line.unknown": reading}), 0)
    now = watch.view(0, 0)["now"]
    assert (now["feeders"], now["v_min_pu"]) == ({BREAKER: {"kw": 2000, "cold_kw": 0, "loading": 100 / 200}}, 0.98)
    watch.hear(Telemetry(**field.header(2), measurements={BREAKER: Measurement(kw=0, quality="bad")}), 0)
    assert watch.view(0, 0)["now"]["feeders"] == {}


def test_loading_comes_from_power_where_no_current_is_metered(watch, field):
    watch.hear(Telemetry(**field.header(1), measurements={BREAKER: Measurement(kw=2000, kvar=1500)}), 0)
    assert watch.meters.loading[BREAKER] == pytest.approx(2500 / (3**0.5 * 12.47) / 200)


def test_silence_is_stale_and_only_the_followed_sessions_last_will_is_a_loss(watch):
    assert [watch.link("field", now_s)["state"] for now_s in (STALE_S, STALE_S + 1)] == ["live", "stale"]
    watch.hear(Presence.of("field", "an earlier one", online=False), 0)
    assert watch.link("field", 0)["state"] == "live"
    watch.hear(Presence.of("field", "first", online=False), 0)
    assert watch.link("field", 0)["state"] == "lost"


def test_of_two_agents_it_shows_the_one_in_charge(watch):
    leader, standby = Author("agent", "leader"), Author("agent", "standby")
    for author in (standby, leader, standby):
        watch.hear(agent.AgentStatus(**author.header(0), mode="auto", phase="watching", in_charge=author is leader), 0)
    assert watch.status.session == "leader"


def test_a_repeated_report_of_an_older_repair_leaves_a_new_fault_marked(watch, field):
    watch.mark_fault("fault", "Line.n3_n4", 50)
    for repaired_s, faults in ((20, ["Line.n3_n4"]), (60, [])):
        report = {"report_id": f"at {repaired_s}", "action": "repair", "device": "line.N3_N4", "at_s": repaired_s}
        watch.hear(OutageReport(**field.header(70), **report), 0)
        assert watch.picture()["faults"] == faults


def test_the_event_log_is_bounded(watch):
    author = Author("agent", "talkative")
    for number in range(MOST_EVENTS + 10):
        watch.hear(agent.Notice(**author.header(0), event="plan", text=str(number)), 0)
    assert [event["text"] for event in watch.events] == [str(number) for number in range(10, MOST_EVENTS + 10)]
