"""Where settings come from, and what the product and the referee make of them.

With both sections Line.cb_b carries 87 A, and with the nearer one 60 A.
"""

import pytest

import gridmend
from gridmend.grid.opendss.power_flow import PowerFlow
from tests.cli.conftest import gridmend as command  # noqa: F401
from tests.models.mill import commands, mill, relay
from tests.models.test_rules import PICKUP, both_judges

ONE_PHASE = "New Load.farm phases=1 bus1=a4.1 kv=6.35 kw=190 pf=1"  # 29 A of residual current
IN_GROUP_2 = (*PICKUP[:3], "5 set Relay.cb_b 2", "10 close Line.tie")
UNIT = '[[generators]]\nname = "g"\nbus = "a6"\nkw = 2000\nkvar = 900\n'
ISLAND = (*PICKUP[:3], "5 start Generator.g")
ON_THE_WAY = relay("Line.sw_c", phase_a=200)


@pytest.mark.parametrize(
    ("model", "lines", "product_says", "referee_says"),
    [
        ({"case": relay(phase_a=100)}, PICKUP, "", ""),
        ({"case": relay(phase_a=90)}, PICKUP, "Relay.cb_b", "of its phase pickup"),
        ({"case": "[protection]\nload_margin = 1\n" + relay(phase_a=90)}, PICKUP, "", ""),
        ({"case": relay(phase_a=[90, 150])}, IN_GROUP_2, "", ""),
        ({"case": relay(phase_a=150)}, IN_GROUP_2, "group", "no such group"),
        ({"case": relay(phase_a=200, ground_a=35), "adding": ONE_PHASE}, PICKUP, "", ""),
        ({"case": relay(phase_a=200, ground_a=30), "adding": ONE_PHASE}, PICKUP, "ground", "of its ground pickup"),
        ({"adding": "New Recloser.r MonitoredObj=Line.cb_b phasetrip=90"}, PICKUP, "Relay.cb_b", "phase pickup"),
        ({"case": relay("Line.sw_c", phase_a=28) + relay(phase_a=100)}, PICKUP, "", ""),
        ({"case": relay(phase_a=800), "like": "reach"}, PICKUP, "out of reach", "out of reach"),
        ({"case": relay(phase_a=[800, 300]), "like": "reach"}, IN_GROUP_2, "", ""),
        ({"case": relay(phase_a=800) + relay("Line.tie", phase_a=300), "like": "reach"}, PICKUP, "", ""),
        ({"case": relay(phase_a=800) + ON_THE_WAY, "like": "reach"}, PICKUP, "", ""),
        (
            {"case": relay(phase_a=800) + ON_THE_WAY + 'direction = "forward"\n', "like": "reach"},
            PICKUP,
            "out of reach",
            "out of reach",
        ),
        ({"case": "[protection]\nfault_ohms = 40\n" + relay(phase_a=200)}, PICKUP, "a ground fault", "out of reach"),
        ({"case": "[protection]\nfault_ohms = 40\n" + relay(phase_a=200, ground_a=80)}, PICKUP, "", ""),
        ({"case": UNIT + "fault_a = 500\n" + ON_THE_WAY}, ISLAND, "", ""),
        ({"case": UNIT + "fault_a = 300\n" + ON_THE_WAY}, ISLAND, "out of reach", "out of reach"),
        ({"case": UNIT + ON_THE_WAY}, ISLAND, "", ""),
    ],
)
def test_a_switching_log(tmp_path, model, lines, product_says, referee_says):
    product, referee = both_judges(mill(tmp_path, **{"like": "pickup"} | model), lines)
    assert (bool(product), bool(referee)) == (bool(product_says), bool(referee_says)), (product, referee)
    assert (product_says in product, referee_says in referee) == (True, True), (product, referee)


@pytest.mark.parametrize(
    ("element", "phase_a", "ground_a"),
    [
        ("Relay.r MonitoredObj=Line.cb_b phasetrip=90 groundtrip=40", 90, 40),
        ("Recloser.r MonitoredObj=Line.cb_b phasetrip=90", 90, float("inf")),
        ("Fuse.r MonitoredObj=Line.cb_b RatedCurrent=65", 130, float("inf")),  # a T link melts from twice its rating
    ],
)
def test_the_models_settings_are_read(tmp_path, element, phase_a, ground_a):
    (one,) = PowerFlow.load(mill(tmp_path, f"New {element}")).network.relays.values()
    assert (one.switch, one.groups[0][:2]) == ("Line.cb_b", (phase_a, ground_a))


def test_the_case_takes_the_place_of_the_model(tmp_path):
    case = mill(tmp_path, "New Relay.r MonitoredObj=Line.cb_b phasetrip=90", relay(phase_a=150), like="pickup")
    assert gridmend.load_case(case).plan("Line.a12").restored_kw == 1200


@pytest.mark.parametrize("setting", ["", "phasetrip=15"])
def test_a_setting_under_the_normal_load_is_named_and_left_out(tmp_path, command, setting):  # noqa: F811
    case = mill(tmp_path, f"New Relay.r MonitoredObj=Line.cb_b {setting}", like="pickup")
    plan = gridmend.load_case(case).plan("Line.a12")
    assert (plan.restored_kw, "placeholders: Relay.r (phase" in " ".join(plan.unchecked)) == (1200, True)
    assert "Relay.r" in command("check", case).out


def test_cold_load_waits_for_room_under_the_pickup(tmp_path):
    plan = gridmend.load_case(mill(tmp_path, case=relay(phase_a=130), like="pickup")).plan("Line.a12", outage_s=1800)
    tie, last = plan.commands[-2:]
    assert (plan.restored_kw, str(last), last.at_s - tie.at_s > 300) == (1200, "close Line.sw_c", True)


def test_a_group_is_changed_only_where_that_restores_more(tmp_path):
    plan = gridmend.load_case(mill(tmp_path, case=relay(phase_a=[100, 150]), like="pickup")).plan("Line.a12")
    assert commands(plan) == ["open Line.sw_a", "close Line.tie"]


def test_a_directional_relay_is_turned_round_for_a_back_feed(tmp_path):
    rules = relay(phase_a=800) + relay("Line.sw_c", phase_a=200, direction=["forward", "reverse"])
    plan = gridmend.load_case(mill(tmp_path, case=rules, like="reach")).plan("Line.a12")
    assert commands(plan) == ["open Line.sw_a", "set Relay.sw_c to group 2", "close Line.tie"]


def test_an_island_with_no_fault_current_is_reported_as_not_checked(tmp_path):
    plan = gridmend.load_case(mill(tmp_path, case=UNIT + ON_THE_WAY, like="pickup")).plan("Line.a12")
    assert "Reach in an island of Generator.g, with no fault current (generators.fault_a)." in plan.unchecked


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        (relay("Line.cb_x", phase_a=90), "Line.cb_x"),
        (relay("Line.b12", phase_a=90), "Line.b12 is no switch"),
        (relay(phase_a=0), "phase_a"),
        (relay(phase_a=[]), "phase_a"),
        (relay(phase_a="high"), "phase_a"),
        (relay(ground_a=40), "phase_a"),
        (relay(phase_a=[90, 150], ground_a=[40, 40, 40]), "group"),
        (relay(phase_a=90, direction="up"), "direction"),
        (relay(phase_a=90) * 2, "has settings further up"),
        ("[protection]\nreach = 0.5\n", "reach"),
        ("[forecast]\nhours = -1\n", "hours"),
        ('[forecast]\ntime_zone = "Mars/Olympus"\n', "Mars/Olympus"),
        ('[forecast]\nhistory = "none.csv"\n', "none.csv"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, command, rules, cause):  # noqa: F811
    code, _, err = command("plan", mill(tmp_path, case=rules), "--fault", "Line.a12")
    assert (code, cause in err) == (2, True), err
