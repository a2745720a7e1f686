"""Reclosers, sectionalizers, bus lockouts and back-feed, as a gateway reports them."""

import pytest

from tests.control.rig import ROOT, variant
from tests.field.played import NORTH, SW1, SW2, TIE, Played

SOURCE = "Vsource.source"
RECLOSING = {(NORTH, "reclosing"): False}


@pytest.mark.parametrize("points", [{}, RECLOSING], ids=["no reclosing point", "a reclosing point"])
@pytest.mark.parametrize(
    ("dead_times_s", "closed_s"),
    [([], 0), ([0.3, 0.3, 0.3], 0.05), ([0.5, 2, 5], 0.1), ([2, 5], 3), ([2, 20, 45], 0.1), ([1] * 7, 0.2)],
)
def test_any_shots_before_a_lockout_are_one_fault(tmp_path, points, dead_times_s, closed_s):
    field = Played(tmp_path, points).start()
    field.shots("B", dead_times_s, closed_s)
    assert field.commands == []
    field.fault("B")
    field.ends_with(3000, after_s=22)
    assert (field.status.suspect, field.question) == (("Line.n3_n4",), "")


def test_a_recloser_that_holds_leaves_nothing_to_do(tmp_path):
    field = Played(tmp_path).start()
    field.shots("C", [0.5, 2])
    field.ends_with(3800)
    assert (field.commands, field.alarms) == ([], [])


def test_no_load_goes_onto_a_feeder_whose_recloser_has_not_yet_held(tmp_path):
    field = Played(tmp_path).start()
    field.fault("A")
    field.wait(4).shots("S2", [0.5], closed_s=7)
    assert f"close {TIE}" not in field.commands
    field.ends_with(3200, after_s=10)


def test_a_recloser_with_no_lockout_point_has_finished_after_its_longest_dead_time(tmp_path):
    field = Played(tmp_path, without=[(NORTH, "lockout")]).start(reclose_s=20)
    field.shots("B", [0.5, 2])
    field.fault("B")
    assert field.wait(19).commands == []
    field.ends_with(3000, after_s=25)


@pytest.mark.parametrize("has_a_lockout", [True, False])
def test_a_sectionalizer_opens_in_a_dead_time(tmp_path, has_a_lockout):
    field = Played(tmp_path, {(SW1, "lockout"): False} if has_a_lockout else {}).start()
    field.later(3, field.move, SW1, False, True)
    field.later(3, field.faults.add, "B")
    field.shots("B", [2, 10])
    field.ends_with(3000 if has_a_lockout else 2300, after_s=20)
    assert field.status.suspect == ("Line.n3_n4",)
    assert ("so a person may have opened it" in field.question) != has_a_lockout


def test_a_lockout_whose_position_was_lost_is_polled_for(tmp_path):
    field = Played(tmp_path).start()
    field.points[NORTH, "closed"] = False
    field.faults.add("B")
    field.flags(NORTH, SW1)
    field.move(NORTH, False, lockout=True)
    field.ends_with(3000, after_s=22)


def test_one_pole_locked_out_raises_an_alarm_and_takes_no_more_load(tmp_path):
    field = Played(tmp_path).start()
    field.flags(NORTH, SW1)
    field.set(NORTH, "lockout", True)
    field.wait(100)
    assert [text for text in field.alarms if "Line.north_breaker has locked out and still reads closed" in text]
    field.fault("S1")
    field.wait(100)
    assert f"close {TIE}" not in field.commands


@pytest.fixture
def two_substations(tmp_path):
    south = "New Vsource.south bus1=sub2 basekv=12.47 pu=1.02 angle=-30 mvasc3=150 mvasc1=120\n"
    model = (ROOT / "configs/village.dss").read_text().replace("BusCoords", "! BusCoords")
    model = model.replace("New Line.south_breaker bus1=sub ", south + "New Line.south_breaker bus1=sub2 ")
    (tmp_path / "two.dss").write_text(model)
    case = variant(tmp_path, '[protection]\ndevices = ["*breaker", "*north_sw1"]\n', tmp_path / "two.dss")
    points = {(SOURCE, "closed"): True, (SOURCE, "lockout"): False, (SW1, "lockout"): False}
    field = Played(tmp_path, points, case=case).start()
    field.dark.add(NORTH)
    return field


def test_after_a_bus_lockout_the_feeder_is_sound_and_goes_to_another_source(two_substations):
    field = two_substations
    field.move(SOURCE, False, lockout=True)
    field.move(NORTH, False, lockout=True)
    field.wait(60)
    assert (field.wrong, field.status.suspect, field.question) == ([], ("Transformer.sub",), "")
    assert field.served_kw >= 3200
    assert f"close {NORTH}" not in field.commands


@pytest.mark.parametrize("after_s", [0, 1])
@pytest.mark.parametrize(("switch", "is_a_bus_fault"), [(NORTH, False), (SW1, False), (SW1, True)])
def test_no_other_lockout_as_the_supply_fails_is_the_buss(two_substations, switch, is_a_bus_fault, after_s):
    field = two_substations
    field.move(SOURCE, False, lockout=is_a_bus_fault)
    field.wait(after_s).move(switch, False, lockout=True)
    field.keep_dead = {"B", "C"}
    field.ends_with(1700)


def test_a_flag_that_points_at_the_source_is_a_back_feed(tmp_path):
    field = Played(tmp_path, {(SW2, "fault_reverse"): False}).start()
    field.set(SW2, "fault_reverse", True)
    field.flags(SW2)
    field.fault("B")
    field.ends_with(3000)


def test_a_direction_that_an_earlier_fault_left_on_says_nothing_of_the_next(tmp_path):
    field = Played(tmp_path, {(SW2, "fault_reverse"): True}).start()
    field.set(SW2, "fault_reverse", False)
    field.fault("C")
    field.ends_with(3100)


def test_a_back_feed_with_no_direction_costs_one_close_and_no_more(tmp_path):
    field = Played(tmp_path).start()
    field.flags(SW2)
    field.fault("B")
    field.wait(200)
    assert (field.wrong, field.served_kw) == ([f"close {NORTH}"], 2300)


def test_a_new_fault_current_shows_a_fault_where_the_flag_was_up_already(tmp_path):
    field = Played(tmp_path, {(NORTH, "fault_a"): 900, (NORTH, "fault_flag"): True}).start()
    field.set(NORTH, "fault_a", 3100)
    field.fault("A")
    field.ends_with(3200)


def test_a_switch_that_is_abnormal_at_the_start_is_opened_to_isolate(tmp_path):
    field = Played(tmp_path)
    field.move(TIE, True)
    field.move("south_sw1", False)
    field.start().fault("S2")
    field.ends_with(3000)
    assert field.commands == [f"open {TIE}", f"close {NORTH}"]


def test_a_section_that_a_generator_holds_live_is_not_closed_onto(tmp_path):
    field = Played(tmp_path, {(TIE, "v_pu"): 1, (TIE, "far_v_pu"): 1}).start()
    field.fault("B")
    field.ends_with(2300)
    assert [text for text in field.alarms if "Line.tie measures voltage at n6" in text]
    field.set(TIE, "v_pu", 0)
    field.ends_with(3000)


def test_a_tie_with_no_voltage_on_its_source_side_stays_open(tmp_path):
    field = Played(tmp_path, {(TIE, "far_v_pu"): 0}).start()
    field.fault("B")
    field.ends_with(2300)
    assert "Line.tie measures no voltage" in " ".join(part.text for part in field.status.out)


def test_a_voltage_that_is_slow_to_follow_only_delays_the_close(tmp_path):
    field = Played(tmp_path, {(TIE, "v_pu"): 1, (TIE, "far_v_pu"): 1}).start()
    field.fault("B")
    field.later(9, field.set, TIE, "v_pu", 0)
    field.after[f"close {TIE}"] = lambda: field.set(TIE, "v_pu", 1)
    field.ends_with(3000, after_s=25)
    assert not [text for text in field.alarms if "voltage" in text]
