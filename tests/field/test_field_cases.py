"""Ordinary field behaviour, and what the agent must make of it.

The cases run on the wall clock and mostly wait, so several run at once.
"""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.field.rig import GRIDMEND, LINE, Gateway, Rig, point_map, wait

FAR_FLAG = ("north_sw2", "fault_flag")


def with_bad_far_flag(switch, quantity, value):
    is_bad = (switch, quantity) == FAR_FLAG
    return json.dumps({"value": False if is_bad else value, "quality": "Bad" if is_bad else "Good"})


def clean_fault(rig):
    field = Gateway(rig)
    rig.agent()
    field.fault("B")
    field.ends_with(3000)


def standby_joins_after_the_isolation(rig):
    simulator = rig.start("simulator", GRIDMEND, "sim", "case.toml", "--broker", rig.url, "--speed", "1")
    first = rig.agent("first", points=[])
    rig.operator("inject", "fault", LINE["B"])
    assert wait(lambda: any("close Line.north_breaker" in line for line in simulator.said), 60), "nothing is restored"
    rig.agent("second", points=[], until="snapshot")
    first.kill()
    assert not simulator.says("trip Line.south_breaker", 30), "the standby closed onto the fault"


def old_repair_is_resent_after_a_restart(rig):
    field = Gateway(rig)
    field.others["gw/repair"] = LINE["B"]
    agent = rig.agent()
    field.fault("B")
    field.ends_with(3000, after_s=0)
    time.sleep(2)
    agent.kill()
    rig.agent()
    field.ends_with(3000)


def flag_has_bad_quality(rig):
    field = Gateway(rig, with_bad_far_flag)
    rig.agent()
    field.fault("C")
    field.ends_with(2300)


def flag_has_gone_silent(rig):
    field = Gateway(rig)
    rig.agent()
    field.silent.add(FAR_FLAG)
    field.fault("C")
    field.ends_with(2300)


def flag_comes_after_its_switch_has_opened(rig):
    field = Gateway(rig)
    field.delay_s[FAR_FLAG] = 9
    rig.agent()
    field.fault("C")
    field.ends_with(2300)


def flags_are_latched_from_before(rig):
    field = Gateway(rig)
    field.latching = True
    field.set("north_sw1", "fault_flag", True)
    field.set(*FAR_FLAG, True)
    rig.agent()
    field.fault("A")
    field.ends_with(1700)


def gateway_replays_yesterday(rig):
    def stamped(value, age_s=0):
        return json.dumps({"value": value, "timestamp": int((time.time() - age_s) * 1000)})

    field = Gateway(rig, lambda switch, quantity, value: stamped(value))
    rig.agent()
    trip = {"north_breaker/fault_flag": True, "north_sw1/fault_flag": True, "north_breaker/closed": False}
    for point, value in (trip | {"north_breaker/lockout": True, "north_breaker/kw": 0}).items():
        field.client.publish(f"gw/{point}", stamped(value, 86400), 1)
    assert not wait(lambda: field.commands, 15), f"it sent {field.commands} to a healthy grid"


def one_of_two_crews_lifts_its_tag(rig):
    field = Gateway(rig)
    rig.agent()
    for crew in ("crew1", "crew2"):
        assert rig.operator("tag", LINE["C"], "--operator", crew).returncode == 0
    field.fault("B")
    field.ends_with(2300, after_s=0)
    rig.operator("untag", LINE["C"], "--operator", "crew1")
    assert not wait(lambda: "C" in field.paths(), 20), "it energized the other crew's section"
    rig.operator("untag", LINE["C"], "--operator", "crew2")
    field.ends_with(3000, after_s=0)


def one_of_two_suspect_sections_is_cleared(rig):
    field = Gateway(rig)
    rig.agent(points=[row for row in point_map() if row[2] != "gw/north_sw2/fault_flag"])
    field.fault("C")
    field.ends_with(2300, after_s=0)
    rig.operator("clear", LINE["B"])
    field.ends_with(3100)


def lockout_topic_is_mistyped(rig):
    field = Gateway(rig)
    agent = rig.agent(points=point_map(mistyped=["gw/north_breaker/lockout"]))
    assert agent.says("gw/north_breaker/lockoutx", 40), "it never names the silent point"
    field.fault("B")
    assert wait(lambda: field.served_kw == 3000, 100), f"{field.served_kw} kW is served after the reclosing time"


def no_payload_can_be_read(rig):
    Gateway(rig, lambda switch, quantity, value: json.dumps({"reading": value}))
    agent = rig.agent()
    assert agent.says("gw/", 10), "it names no topic"
    assert rig.operator("health").returncode == 1, "it says that it is healthy"


CASES = [
    standby_joins_after_the_isolation,
    old_repair_is_resent_after_a_restart,
    one_of_two_crews_lifts_its_tag,
    one_of_two_suspect_sections_is_cleared,
    lockout_topic_is_mistyped,
    clean_fault,
    flag_has_bad_quality,
    flag_has_gone_silent,
    flag_comes_after_its_switch_has_opened,
    flags_are_latched_from_before,
    gateway_replays_yesterday,
    no_payload_can_be_read,
]


def play(case):
    rig = Rig()
    try:
        case(rig)
    except AssertionError as error:
        raise AssertionError("\n".join([str(error), *rig.lines])) from None
    finally:
        rig.close()


@pytest.fixture(scope="module")
def plays(request):
    chosen = [item.callspec.params["case"] for item in request.session.items if item.module is request.module]
    with ThreadPoolExecutor(6) as pool:
        yield {case: pool.submit(play, case) for case in chosen}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_the_case_holds(case, plays):
    plays[case].result()  # raises what the case asserted
