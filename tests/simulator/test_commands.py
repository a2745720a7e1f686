import json

import pytest

from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import Claim, CommandResult, InjectionResult, Telemetry
from gridmend.errors import InputError
from tests.simulator.rig import BREAKER, FAULT, STANDBY, SW1, SW2, TIE, Rig, event, failure, of_kind, outcomes


def test_a_command_takes_effect_at_once_and_its_position_comes_before_its_result():
    rig = Rig()
    rig.until(3)
    telemetry, result = rig.send(rig.order("open", "line.NORTH_SW2"))
    assert (telemetry.status[SW2].closed, telemetry.measurements[SW2].kw) == (False, 0)
    assert (result.outcome, result.device, rig.log) == ("done", SW2, [(3, "open", SW2)])


def test_a_repeat_is_answered_again_and_moves_nothing_even_after_its_expiry():
    rig = Rig()
    first = rig.order("open", SW2)
    rig.send(first)
    rig.command(20, "close", SW2)
    (result,) = rig.send(first)
    assert (result.outcome, result.repeat, len(rig.log)) == ("done", True, 2)


def test_an_expired_command_is_refused():
    rig = Rig()
    assert outcomes(rig.command(10, "open", SW2, expires_s=9.99)) == ["expired"]
    assert rig.log == []


def test_of_two_agents_with_one_token_only_the_first_is_obeyed_until_the_other_raises_it():
    rig, rival = Rig(), Author("agent", "agent-2")
    rig.send(Claim(**rig.agent.header(0), fence=1))
    (answer,) = rig.send(Claim(**rival.header(0), fence=1))
    assert (answer.fence, answer.holder) == (1, "agent-1")
    assert outcomes(rig.command(5, "open", SW2, author=rival, fence=1)) == ["fenced"]
    assert outcomes(rig.command(5, "open", SW2, author=rival)) == ["fenced"]
    assert outcomes(rig.command(5, "open", SW2, author=rival, fence=2)) == ["done"]
    assert outcomes(rig.command(10, "close", SW2, fence=1)) == ["fenced"]


@pytest.mark.parametrize(
    ("action", "device", "value"),
    [("open", "Line.n1_n2", None), ("open", "Line.x\nclear", None), ("start", SW1, None), ("open", STANDBY, None),
     ("set", "RegControl.ltc", 17), ("open", "RegControl.ltc", None), ("open", "Vsource.source", None),
     ("release", SW1, None), ("open", "LoadSwitch.n2", None)],
)  # fmt: skip
def test_a_command_that_the_device_does_not_have_is_refused(action, device, value):
    rig = Rig()
    assert (outcomes(rig.command(1, action, device, value=value)), rig.log) == (["invalid"], [])


def test_regulators_capacitors_and_load_switches_obey_and_report():
    rig = Rig()
    normal_tap = rig.status["RegControl.ltc"]["tap"]
    rig.command(5, "set", "RegControl.ltc", value=-8)
    rig.command(10, "open", "Capacitor.s3")
    rig.command(15, "open", "LoadSwitch.n4")
    assert (rig.status["RegControl.ltc"]["tap"], rig.having("held")) == (-8, {"RegControl.ltc", "Capacitor.s3"})
    assert max(rig.measured[BREAKER]["v_pu"]) == pytest.approx(0.95, abs=0.015)
    assert (rig.status["Capacitor.s3"]["closed"], rig.loads["Load.sawmill"]) == (False, 0)
    rig.command(20, "release", "RegControl.ltc")
    assert abs(rig.status["RegControl.ltc"]["tap"] - normal_tap) <= 2
    assert rig.having("held") == {"Capacitor.s3"}


def test_a_device_in_local_control_refuses_until_it_is_put_back():
    rig = Rig(event(1, "local", SW2), event(20, "remote", SW2), failures=[failure(TIE, "local")])
    assert outcomes(rig.command(5, "open", SW2)) == ["local"]
    assert rig.having("local") == {SW2, TIE}
    assert outcomes(rig.command(25, "open", SW2)) == ["done"]


def test_a_stuck_device_accepts_and_does_not_move_until_its_failure_ends():
    rig = Rig(failures=[failure(SW2, "stuck", until_s=100)])
    assert outcomes(rig.command(1, "open", SW2)) == ["accepted"]
    assert not of_kind(rig.until(99), CommandResult)
    (poll,) = rig.ask(SW2)
    assert (poll.scope, poll.status[SW2].closed, poll.status[SW2].moving, rig.log) == ("poll", True, False, [])
    assert outcomes(rig.command(100, "open", SW2)) == ["done"]


def test_a_silent_device_moves_and_tells_only_when_polled():
    rig = Rig(failures=[failure(SW2, "silent")])
    assert rig.command(1, "open", SW2) == []
    rig.until(60)
    assert (rig.log, rig.status[SW2]["closed"]) == ([(1, "open", SW2)], True)
    rig.ask(SW2)
    assert (rig.status[SW2]["closed"], rig.status[SW2]["changed_at_s"]) == (False, 1)


def test_a_silent_breaker_still_reports_a_trip():
    rig = Rig(FAULT, failures=[failure(BREAKER, "silent")])
    rig.command(15, "open", SW1)
    rig.command(20, "close", BREAKER)
    rig.until(30)
    assert BREAKER in rig.inject("fault", "Line.n1_n2")[0].status


def test_a_slow_device_shows_that_it_is_moving_and_is_logged_when_it_arrives():
    rig = Rig(failures=[failure(SW2, "slow", delay_s=12)])
    assert outcomes(rig.command(1, "open", SW2)) == ["accepted"]
    assert (rig.having("moving"), rig.field.idle) == ({SW2}, False)
    assert outcomes(rig.command(2, "close", SW2)) == ["busy"]
    assert outcomes(of_kind(rig.until(13), CommandResult)) == ["done"]
    assert (rig.log, rig.having("moving"), rig.field.idle) == ([(13, "open", SW2)], set(), True)


@pytest.mark.parametrize(("kind", "moves"), [("offline", False), ("mute", True)])
def test_an_unreachable_device_shows_its_last_position_as_stale(kind, moves):
    rig = Rig(failures=[failure(SW2, kind, from_s=2, until_s=30)])
    assert rig.command(5, "open", SW2) == []
    (poll,) = rig.ask(SW2)
    assert (poll.status[SW2].closed, poll.status[SW2].quality) == (True, "stale")
    assert poll.measurements[SW2].quality == "stale"
    rig.until(30)
    assert (rig.status[SW2]["closed"], rig.status[SW2]["quality"]) == (not moves, "good")
    assert rig.measured[SW2]["quality"] == "good"


def test_commands_sent_five_seconds_apart_stay_so_when_travel_times_differ():
    rig = Rig(devices={"travel_s": 3})
    rig.command(10, "open", SW2)
    rig.command(15, "open", "Capacitor.s3")
    rig.until(30)
    assert [at_s for at_s, _, _ in rig.log] == [13, 18]


def test_commands_sent_too_close_together_show_so_in_the_log():
    rig = Rig()
    rig.command(10, "open", SW2)
    rig.command(11, "close", TIE)
    assert [at_s for at_s, _, _ in rig.log] == [10, 11]


def test_an_injection_acts_once_and_its_answer_names_no_device():
    rig = Rig()
    rig.until(7)
    (result,) = of_kind(rig.inject("fault", "line.N3_N4", "a"), InjectionResult)
    rig.inject("repair", "Line.n3_n4", "b")
    rig.inject("fault", "Line.n3_n4", "a")
    assert result.accepted
    assert [action for _, action, _ in rig.log] == ["fault", "trip", "repair"]


def test_an_injection_of_an_unknown_device_is_refused_with_the_nearest_name():
    (result,) = of_kind(Rig().inject("fault", "Line.n3_n5"), InjectionResult)
    assert not result.accepted
    assert 'Did you mean "Line.n3_n4"?' in result.text


def test_a_restart_keeps_positions_lockouts_cold_load_moves_and_command_ids():
    scenario = {"failures": [failure(TIE, "slow")], "loads": {"error": 0.1}}
    events = (event(1, "load", "harbour", value=0.5), FAULT, event(2000, "repair", "Line.n3_n4"))
    before = Rig(*events, **scenario)
    before.until(900)
    isolate = before.order("open", SW2, fence=3)
    before.send(isolate)
    before.command(905, "close", TIE, fence=3)
    saved = json.loads(json.dumps(before.field.save()))
    before.until(2000)

    after = Rig(*events, session="field-2", saved=saved, **scenario)
    (snapshot,) = of_kind(after.heard, Telemetry)
    assert (snapshot.scope, snapshot.time_s, snapshot.fence, snapshot.holder) == ("snapshot", 905, 3, "agent-1")
    assert (after.having("lockout"), after.having("fault_flag")) == ({BREAKER}, {BREAKER, SW1})
    assert after.send(isolate)[0].repeat
    assert outcomes(after.command(906, "open", SW1, command_id="new", fence=3, field_session="field-1")) == [
        "restarted"
    ]
    after.until(2000)
    assert after.log == before.log
    assert after.field.latest.feeder_kw == pytest.approx(before.field.latest.feeder_kw, rel=0.003, abs=0.1)


def test_saved_state_of_another_scenario_or_version_is_refused():
    saved = Rig(FAULT).field.save()
    with pytest.raises(InputError, match="another case or scenario"):
        Rig(saved=saved)
    with pytest.raises(InputError, match="later version"):
        Rig(FAULT, saved=saved | {"version": 2})
