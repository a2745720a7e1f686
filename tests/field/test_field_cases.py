"""Ordinary field behaviour, and what the agent must make of it.

The cases run on the wall clock and mostly wait, so several run at once.
"""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from paho.mqtt import publish

from tests.field.rig import GRIDMEND, LINE, Gateway, Rig, wait
from tests.field.rtus import Dnp3Rtus, ModbusRtus
from tests.rtu.peers import Proxy, dnp3_function

FAR_FLAG = ("north_sw2", "fault_flag")


def clean_fault(rig):
    field = rig.field()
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


def standby_takes_the_rtus_over(rig):
    field = rig.field()
    first = rig.agent("first")
    field.fault("B")
    field.ends_with(3000, after_s=0)
    second = rig.agent("second", until="joined the broker")
    assert not first.says("connection", 5), "the standby has taken a connection from the agent in charge"
    first.kill()
    assert second.says("in charge of the area"), "it never takes over"
    field.faults.clear()
    rig.operator("clear", LINE["B"])
    field.ends_with(3800, after_s=0)


def repair_comes_over_mqtt(rig):
    field = rig.field()
    rig.agent(points=[*field.point_map(), ("", "repair", "oms/repair")])
    field.fault("B")
    field.ends_with(3000, after_s=0)
    field.faults.clear()
    report = json.dumps({"value": LINE["B"], "timestamp": time.time()})
    for payload in ("", report):
        publish.single("oms/repair", payload, qos=1, hostname="127.0.0.1", port=rig.port)
    field.ends_with(3800, after_s=0)


def link_stalls_as_the_tie_is_to_close(rig):
    def is_about_the_close(is_masters, data):
        """A select, or the read of a coil that comes before its write."""
        return is_masters and (dnp3_function(data) == 3 if isinstance(field, Dnp3Rtus) else data[7] == 1)

    field = rig.field()
    rig.closing.append(proxy := Proxy(field.ports["tie"]))
    field.ports["tie"] = proxy.port
    agent = rig.agent()
    proxy.hold(is_about_the_close)
    field.fault("B")
    assert agent.says("was not operated"), "it does not say that the close was given up"
    assert rig.operator("stop").returncode == 0
    proxy.release()
    assert not wait(lambda: "close tie" in field.commands, 8), "the close went out late"
    rig.operator("mode", "auto")
    field.ends_with(3000, after_s=0)
    assert field.commands.count("close tie") == 1


def shadow_mode_writes_nothing(rig):
    field = rig.field()
    agent = rig.agent(mode="shadow", until="snapshot is in")
    field.fault("B")
    assert agent.says("Planned"), "it plans nothing"
    assert not wait(lambda: any(rtu.operated or getattr(rtu, "selected", ()) for rtu in field.rtus.values()), 8)


def old_repair_is_resent_after_a_restart(rig):
    field = rig.field()
    field.others["gw/repair"] = LINE["B"]
    agent = rig.agent()
    field.fault("B")
    field.ends_with(3000, after_s=0)
    time.sleep(2)
    agent.kill()
    rig.agent()
    field.ends_with(3000)


def flag_has_bad_quality(rig):
    field = rig.field()
    field.spoil(FAR_FLAG)
    rig.agent()
    field.fault("C")
    field.ends_with(2300)


def flag_has_gone_silent(rig):
    field = rig.field()
    rig.agent()
    field.silence(FAR_FLAG)
    field.fault("C")
    field.ends_with(2300)


def flag_comes_after_its_switch_has_opened(rig):
    field = rig.field()
    field.delay_s[FAR_FLAG] = 9
    rig.agent()
    field.fault("C")
    field.ends_with(2300)


def flags_are_latched_from_before(rig):
    field = rig.field()
    field.latching = True
    field.set("north_sw1", "fault_flag", True)
    field.set(*FAR_FLAG, True)
    rig.agent()
    field.fault("A")
    field.ends_with(1700)


def gateway_replays_yesterday(rig):
    field = rig.field()
    field.encode = lambda _, __, value: json.dumps({"value": value, "timestamp": int(time.time() * 1000)})
    rig.agent()
    trip = {"fault_flag": True, "closed": False, "lockout": True, "kw": 0}
    field.replay(("north_sw1", "fault_flag"), True, 86400)
    for quantity, value in trip.items():
        field.replay(("north_breaker", quantity), value, 86400)
    assert not wait(lambda: field.commands, 15), f"it sent {field.commands} to a healthy grid"


def one_of_two_crews_lifts_its_tag(rig):
    field = rig.field()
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
    field = rig.field()
    rig.agent(points=[row for row in field.point_map() if row[2] != field.address(*FAR_FLAG)])
    field.fault("C")
    field.ends_with(2300, after_s=0)
    rig.operator("clear", LINE["B"])
    field.ends_with(3100)


def lockout_address_is_mistyped(rig):
    field = rig.field()
    agent = rig.agent(points=field.point_map(mistyped=[("north_breaker", "lockout")]))
    assert agent.says(field.address("north_breaker", "lockout", 9), 40), "it never names the silent point"
    field.fault("B")
    assert wait(lambda: field.served_kw == 3000, 100), f"{field.served_kw} kW is served after the reclosing time"


def no_payload_can_be_read(rig):
    rig.field(lambda switch, quantity, value: json.dumps({"reading": value}))
    agent = rig.agent()
    assert agent.says("gw/", 10), "it names no topic"
    assert rig.operator("health").returncode == 1, "it says that it is healthy"


FIELDS = {"mqtt": Gateway, "dnp3": Dnp3Rtus, "modbus": ModbusRtus}
RTUS = ("dnp3", "modbus")
CASES = {  # the longest first
    lockout_address_is_mistyped: FIELDS,
    standby_joins_after_the_isolation: ["mqtt"],
    old_repair_is_resent_after_a_restart: ["mqtt"],
    one_of_two_crews_lifts_its_tag: FIELDS,
    standby_takes_the_rtus_over: RTUS,
    link_stalls_as_the_tie_is_to_close: RTUS,
    one_of_two_suspect_sections_is_cleared: FIELDS,
    repair_comes_over_mqtt: RTUS,
    clean_fault: FIELDS,
    flag_has_bad_quality: FIELDS,
    flag_has_gone_silent: FIELDS,
    flag_comes_after_its_switch_has_opened: FIELDS,
    flags_are_latched_from_before: FIELDS,
    gateway_replays_yesterday: ["mqtt", "dnp3"],
    shadow_mode_writes_nothing: RTUS,
    no_payload_can_be_read: ["mqtt"],
}


def play(case, protocol):
    rig = Rig(FIELDS[protocol])
    try:
        case(rig)
    except AssertionError as error:
        raise AssertionError("\n".join([str(error), *rig.lines])) from None
    finally:
        rig.close()


@pytest.fixture(scope="module")
def plays(request):
    chosen = [item.callspec.params for item in request.session.items if item.module is request.module]
    with ThreadPoolExecutor(18) as pool:
        yield {(one["case"], one["protocol"]): pool.submit(play, **one) for one in chosen}


@pytest.mark.parametrize(
    ("case", "protocol"),
    [(case, protocol) for case, protocols in CASES.items() for protocol in protocols],
    ids=lambda value: getattr(value, "__name__", None),
)
def test_the_case_holds(case, protocol, plays):
    plays[case, protocol].result()  # raises what the case asserted
