import pytest

from gridmend.bus.messages.field import OutageReport, Telemetry
from tests.models.mill import CASES
from tests.simulator.rig import BREAKER, FAULT, STANDBY, SW1, SW2, TIE, Rig, event, failure, of_kind, outcomes

IEEE123 = "ieee123/case.toml"
RECLOSING = {"reclose_s": [1, 5]}


def test_a_fault_trips_the_breaker_and_raises_the_flags_on_its_path_in_one_message():
    rig = Rig(FAULT)
    rig.until(9)
    (news,) = [message for message in of_kind(rig.until(10), Telemetry) if message.status]
    assert rig.log == [(10, "fault", "Line.n3_n4"), (10, "trip", BREAKER)]
    assert {name for name, status in news.status.items() if status.fault_flag} == {BREAKER, SW1}
    assert (news.status[BREAKER].closed, news.status[BREAKER].lockout, news.time_s) == (False, True, 10)
    assert news.measurements[BREAKER].kw == 0


def test_no_message_names_the_faulted_line_before_its_repair():
    rig = Rig(FAULT, event(100, "repair", "Line.n3_n4"))
    rig.until(99)
    rig.ask()
    assert not any("n3_n4" in message.model_dump_json() for message in rig.heard)
    (report,) = of_kind(rig.until(100), OutageReport)
    assert (report.action, report.device, report.at_s) == ("repair", "Line.n3_n4", 100)
    assert rig.having("fault_flag") == set()


def test_a_snapshot_repeats_a_repair_until_the_line_is_faulted_again():
    rig = Rig(FAULT, event(20, "repair", "Line.n3_n4"), event(40, "fault", "Line.n3_n4"))
    (report,) = of_kind(rig.until(30), OutageReport)
    assert [again.report_id for again in of_kind(rig.ask(), OutageReport)] == [report.report_id]
    rig.until(40)
    assert not of_kind(rig.ask(), OutageReport)


def test_an_outage_system_locates_the_fault_after_its_delay():
    rig = Rig(FAULT, outage_system={"locate_s": 60})
    assert not of_kind(rig.until(69), OutageReport)
    assert not rig.field.idle
    assert [(report.action, report.device) for report in of_kind(rig.until(70), OutageReport)] == [
        ("fault", "Line.n3_n4")
    ]


def test_closing_onto_a_fault_trips_again_without_reclosing():
    rig = Rig(FAULT, protection=RECLOSING)
    assert outcomes(rig.command(30, "close", BREAKER)) == ["done"]
    assert rig.log[-2:] == [(30, "close", BREAKER), (30, "trip", BREAKER)]
    assert (rig.having("lockout"), rig.having("reclosing")) == ({BREAKER}, set())
    assert rig.heard[-2].status[SW1].fault_flag


def test_a_tie_closed_onto_a_fault_trips_the_healthy_feeder():
    rig = Rig(FAULT)
    rig.command(15, "close", TIE)
    assert rig.log[-1] == (15, "trip", "Line.south_breaker")
    assert {"Line.south_sw1", TIE, SW2} <= rig.having("fault_flag")


def test_closing_the_breaker_after_isolation_resets_its_lockout_and_flag_but_not_the_isolators():
    rig = Rig(FAULT)
    rig.command(15, "open", SW1)
    rig.command(20, "close", BREAKER)
    assert (rig.having("lockout"), rig.having("fault_flag")) == (set(), {SW1})
    assert rig.field.summary()["restored_kw"] == 600


def test_a_fault_in_a_dead_area_shows_only_when_it_is_energized():
    rig = Rig(FAULT, event(12, "fault", "Line.n1_n2"))
    rig.until(11)
    assert not any(message.status for message in rig.until(14))
    rig.command(15, "open", SW1)
    rig.command(20, "close", BREAKER)
    assert rig.log[-1] == (20, "trip", BREAKER)


def test_a_permanent_fault_locks_a_recloser_out_after_its_last_shot():
    rig = Rig(FAULT, protection=RECLOSING)
    rig.until(15.9)
    assert (rig.having("reclosing"), rig.having("lockout")) == ({BREAKER}, set())
    assert outcomes(rig.command(15.9, "close", BREAKER)) == ["busy"]
    rig.until(16)
    assert (rig.having("reclosing"), rig.having("lockout")) == (set(), {BREAKER})
    assert rig.having("fault_flag") == {BREAKER, SW1}
    assert rig.log == [(10, "fault", "Line.n3_n4"), (10, "trip", BREAKER)]


def test_a_recloser_holds_after_a_temporary_fault_and_leaves_no_outage():
    rig = Rig(FAULT | {"temporary": True}, protection=RECLOSING)
    rig.until(10.5)
    assert not rig.status[BREAKER]["closed"]
    assert rig.measured[BREAKER]["kw"] == 0
    rig.until(11)
    assert rig.status[BREAKER]["closed"]
    assert rig.measured[BREAKER]["kw"] == pytest.approx(2000, rel=0.02)
    assert rig.having("lockout") == rig.having("fault_flag") == rig.having("reclosing") == set()
    assert (rig.log, rig.field.summary()["outage_kw"]) == ([], 0)
    assert rig.field.outputs()["executed.json"]["momentary"] == [{"at_s": 10, "until_s": 11, "device": BREAKER}]


def test_a_temporary_fault_locks_out_a_breaker_that_does_not_reclose():
    rig = Rig(FAULT | {"temporary": True})
    rig.until(10)
    assert (rig.having("lockout"), rig.having("fault_flag")) == ({BREAKER}, {BREAKER, SW1})
    rig.command(15, "close", BREAKER)
    assert rig.field.summary()["restored_kw"] == 2100


@pytest.mark.parametrize(
    ("case", "line", "nearest", "backup"),
    [
        (IEEE123, "Line.L83", "Line.sw4", "Line.sw2"),
        (CASES / "any_extension/model.txt", "Line.a34", "Line.sw_a", "Line.cb_a"),
    ],
)
def test_the_next_device_backs_up_one_that_is_stuck(case, line, nearest, backup):
    fault = event(1, "fault", line)
    rig = Rig(fault, case=case)
    rig.until(1)
    assert rig.having("lockout") == {nearest}
    rig = Rig(fault, case=case, failures=[failure(nearest, "stuck")])
    rig.until(1)
    assert rig.having("lockout") == {backup}
    assert nearest in rig.having("fault_flag") & rig.having("closed")


def test_the_substation_clears_what_no_switch_can_and_comes_back_with_the_repair():
    rig = Rig(FAULT, event(50, "repair", "Line.n3_n4"), failures=[failure(BREAKER, "stuck")])
    rig.until(10)
    assert rig.having("lockout") == {"Vsource.source"}
    assert rig.field.latest.served_kw == 0
    rig.until(50)
    assert (rig.having("lockout"), rig.field.latest.served_kw) == (set(), 3800)


def test_a_faulted_switch_reports_a_bad_flag_and_the_device_before_it_trips():
    rig = Rig(event(1, "fault", SW2), event(5, "repair", SW2))
    rig.until(1)
    assert (rig.having("lockout"), rig.status[SW2]["flag_quality"]) == ({BREAKER}, "bad")
    rig.until(5)
    assert rig.status[SW2]["flag_quality"] == "good"


def test_a_fault_on_an_open_tie_trips_both_feeders():
    rig = Rig(event(1, "fault", TIE))
    rig.until(1)
    assert rig.having("lockout") == {BREAKER, "Line.south_breaker"}


@pytest.mark.parametrize(
    ("device", "kind", "flag", "quality"),
    [(SW1, "missed_flag", False, "good"), (SW2, "false_flag", True, "good"), (SW1, "bad_flag", False, "bad"),
     (SW1, "no_flag", None, "good")],
)  # fmt: skip
def test_an_indicator_can_be_wrong_or_absent(device, kind, flag, quality):
    rig = Rig(FAULT, failures=[failure(device, kind)])
    rig.until(10)
    assert (rig.status[device].get("fault_flag"), rig.status[device]["flag_quality"]) == (flag, quality)


def test_loss_of_supply_moves_no_switch_and_stays_out_of_the_steps():
    rig = Rig(event(5, "trip", "Vsource.source"), event(60, "repair", "Vsource.source"))
    rig.until(5)
    assert not rig.status["Vsource.source"]["closed"]
    assert rig.having("lockout") == rig.having("fault_flag") == set()
    assert rig.status[BREAKER]["closed"]
    assert max(rig.measured[BREAKER]["v_pu"]) == 0
    assert not of_kind(rig.until(60), OutageReport)
    assert min(rig.measured[BREAKER]["v_pu"]) > 0.95
    executed = rig.field.outputs()["executed.json"]
    assert (executed["steps"], [step["action"] for step in executed["history"]]) == ([], ["trip", "repair"])


def test_an_operators_switching_shows_no_lockout_and_is_logged_as_theirs():
    rig = Rig(event(5, "open", SW2))
    rig.until(5)
    assert (rig.status[SW2]["closed"], rig.status[SW2]["changed_at_s"], rig.having("lockout")) == (False, 5, set())
    assert [entry.by for entry in rig.field.log] == ["operator"]


def island(*events, **scenario):
    rig = Rig(FAULT, *events, **scenario)
    rig.command(15, "open", SW2)
    rig.results = rig.command(20, "start", STANDBY)
    return rig


@pytest.mark.parametrize("cause", [event(30, "fault", "Line.n5_n6"), event(30, "trip", STANDBY)])
def test_an_island_loses_its_generator(cause):
    rig = island(cause)
    assert rig.measured[STANDBY]["kw"] == pytest.approx(700 * (1 + 10 / 1800), rel=0.01)
    rig.until(30)
    assert rig.log[-1] == (30, "trip", STANDBY)
    assert (rig.status[STANDBY]["closed"], rig.status[STANDBY]["lockout"]) == (False, True)
    assert rig.status[STANDBY]["fault_flag"] == (cause["action"] == "fault")


def test_an_overloaded_generator_trips():
    rig = island(event(30, "load", "clinic", value=2), protection={"generator_overload": 1.1})
    assert rig.status[STANDBY]["closed"]
    rig.until(30)
    assert rig.log[-1] == (30, "trip", STANDBY)


def test_a_generator_that_fails_to_start_says_so_and_is_not_logged():
    rig = island(failures=[failure(STANDBY, "no_start")])
    assert outcomes(rig.results) == ["failed"]
    assert (rig.status[STANDBY]["closed"], rig.log[-1]) == (False, (15, "open", SW2))
