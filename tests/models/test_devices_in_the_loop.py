"""Fuses, pole banks and lines with a switch at each end, between the agent and a field."""

import json

import pytest

from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import (
    Command,
    CommandResult,
    Measurement,
    OutageReport,
    SnapshotRequest,
    Status,
    Telemetry,
)
from gridmend.bus.messages.operator import Clear, Tag
from gridmend.bus.pointmap.gateway import Gateway
from gridmend.bus.pointmap.point_map import read_point_map, write_template
from gridmend.bus.pole_banks import PoleBanks
from gridmend.console.watch import Watch
from tests.cli.conftest import gridmend  # noqa: F401
from tests.control.rig import answer_to, done, engines, event, failure, fault, make, notices, restored_kw, run, trips
from tests.models.mill import CASES, mill
from tests.support import referee

FUSED, BANKS = (CASES / name / "model.dss" for name in ("fused_spur", "single_pole_banks"))
EVERY_LINE = CASES / "every_line_switched/case.toml"
TIES = ("Line.tie1", "Line.tie2", "Line.tie3")
REPORTED = {"locate_s": 60}


def telemetry(**fields):
    return Telemetry(**Author("field", "one").header(0), **fields)


def test_a_blown_fuse_is_unseen_until_the_outage_system_reports_it():
    world = make(fault("Line.f12"), event(200, "repair", "Line.f12"), case=FUSED, outage_system=REPORTED)
    world.run(until_s=50)
    assert (world.field.state.outage_kw, world.status.outage_kw, world.status.problems) == (15, 0, ())
    world.run(until_s=100)
    assert (world.status.blown_fuses, world.status.outage_kw) == (("Line.spur",), 15)
    watch = Watch(world.network)
    watch.hear(world.status, 0)
    assert watch.picture()["open"] == ["Line.tie", "Line.spur"]
    assert world.run()
    assert (world.field.state.served.all(), world.status.blown_fuses, done(world)) == (True, (), [])


def test_a_fuse_does_not_reclose_on_a_temporary_fault():
    world = run(event(10, "fault", "Line.f12", temporary=True), case=FUSED, protection={"reclose_s": [2]})
    assert (trips(world), world.field.state.outage_kw - restored_kw(world)) == (["Line.spur"], 15)


def test_the_repair_of_a_lateral_does_not_release_its_main_line():
    world = run(fault("Line.f12"), fault("Line.a12", 200), event(300, "repair", "Line.f12"), case=FUSED)
    assert (trips(world), world.status.suspect) == (["Line.spur", "Line.cb_a"], ("Line.a12",))
    lateral = next(dead for dead in world.status.dead if dead.section == "Line.f12")
    assert lateral.why == "no switch that can be opened parts it from one that must stay dead"


def test_a_tag_on_a_lateral_keeps_its_main_line_dead(tmp_path):
    world = make(fault("Line.a12"), case=mill(tmp_path, like="fused_spur", replacing=[("bus1=a2.1", "bus1=a4.1")]))
    world.at(5, lambda: world.ask(Tag, device="Line.f12", tag="hot_line"))
    assert world.run()
    assert (restored_kw(world), notices(world, "interlock"), notices(world, "failure")) == (0, [], [])


def test_the_field_refuses_a_command_to_a_fuse():
    world = make(case=FUSED)
    command = Command(**Author("x", "x").header(0), command_id="c", device="Line.spur", action="open", expires_s=1e6)
    assert [said.refusal for said in world.field.step(1, [command]) if isinstance(said, CommandResult)] == ["invalid"]


@pytest.mark.parametrize("travel_s", [0, 2])
def test_each_pole_gets_a_command_and_the_bank_moves_once(travel_s):
    world = run(fault("Line.a12"), case=BANKS, devices={"travel_s": travel_s})
    assert [command.device for command in world.heard(Command)] == ["Line.sw_a", *TIES]
    assert (done(world), notices(world, "failure")) == (["open Line.sw_a", "close Line.tie1"], [])
    assert len({step.at_s for step in world.field.executed if step.device in TIES}) == 1


def test_a_bank_that_closes_onto_a_fault_does_so_once():
    world = run(fault("Line.a12"), fault("Line.a34", 11), case=BANKS)
    assert done(world).count("close Line.tie1") == 1


def test_a_stuck_pole_holds_its_bank():
    world = run(fault("Line.a12"), case=BANKS, failures=[failure("Line.tie3", "stuck")])
    assert (restored_kw(world), notices(world, "failure")) == (0, ["Line.tie1 has failed: it is stuck."])


@pytest.mark.parametrize(
    ("positions", "closed", "quality"),
    [((True, True, True), True, "good"), ((True, False, True), None, "bad"), ((False, False), None, "bad")],
)
def test_a_bank_has_a_position_only_if_all_its_poles_agree(positions, closed, quality):
    status = {name.upper(): Status(closed=on) for name, on in zip(TIES, positions, strict=False)}
    joined = PoleBanks(engines(BANKS).network).joined(telemetry(status=status)).status
    assert joined == {"Line.tie1": Status(closed=closed, quality=quality)}


def test_a_banks_flag_is_only_as_fresh_as_its_oldest_poles():
    banks, down = PoleBanks(engines(BANKS).network), Status(closed=True, fault_flag=False)
    banks.joined(telemetry(status=dict.fromkeys(TIES, down)))
    later = banks.joined(telemetry(status={TIES[0]: down}).model_copy(update={"time_s": 50})).status[TIES[0]]
    assert (later.fault_flag, later.flag_read_s) == (False, 0)


def test_a_banks_power_is_the_sum_of_its_poles_whichever_way_each_is_drawn(tmp_path):
    case = mill(tmp_path, like="single_pole_banks", replacing=[("bus1=a4.2 bus2=b2.2", "bus1=b2.2 bus2=a4.2")])
    read = {name: Measurement(kw=kw) for name, kw in zip(TIES, (10, -20, 30), strict=True)}
    assert PoleBanks(engines(case).network).joined(telemetry(measurements=read)).measurements["Line.tie1"].kw == 60


@pytest.mark.parametrize(("addresses", "writes"), [("abc", ["set/a", "set/b", "set/c"]), ("aaa", ["set/a"])])
def test_a_point_map_names_each_pole_and_a_ganged_switch_shares_its_points(tmp_path, addresses, writes):
    network, rows = engines(BANKS).network, zip(TIES, addresses, strict=True)
    text = "".join(f"{name},closed,is/{at}\n{name},command,set/{at}\n" for name, at in rows)
    (tmp_path / "map.csv").write_text(f"device,quantity,address\n{text}")
    gateway, banks, agent = (
        Gateway(read_point_map(tmp_path / "map.csv", network), "s"),
        PoleBanks(network),
        Author("a", "a"),
    )
    for address in addresses:
        gateway.receive(f"is/{address}", "0", 0)
    said = [*gateway.step(1, [SnapshotRequest(**agent.header(1), request_id="r")]), *gateway.step(2)]
    assert banks.joined(next(one for one in said if one.scope == "snapshot")).status["Line.tie1"].closed is False
    gateway.step(
        3, banks.split(Command(**agent.header(3), command_id="c", device=TIES[0], action="close", expires_s=9))
    )
    assert [address for address, _ in gateway.take_writes()] == writes
    write_template(network, tmp_path / "template.csv")
    assert all(f"{name},command" in (tmp_path / "template.csv").read_text() for name in TIES)


@pytest.mark.parametrize("tripping", ["*", "Line.cb_?"])
def test_a_line_with_a_switch_at_each_end_is_opened_and_later_closed_again(tmp_path, tripping):
    rules = f'[switches]\nboth_ends = ["Line.*"]\n[protection]\ndevices = ["{tripping}"]\n'
    world = make(
        fault("Line.a12"), event(100, "repair", "Line.a12"), case=mill(tmp_path, like="every_line_switched", case=rules)
    )
    world.run(until_s=90)
    assert (restored_kw(world), world.status.suspect, "Line.a12" in world.field.state.closed) == (
        800,
        ("Line.a12",),
        False,
    )
    assert world.run()
    assert (world.field.state.closed, len(trips(world))) == (world.network.normally_closed, 1)


def test_a_report_on_such_a_line_does_not_rule_out_the_section_before_it(tmp_path):
    world = make(fault("Line.a12"), case=mill(tmp_path, case='[switches]\nboth_ends = ["Line.sw_a"]\n'))
    header = Author("crew", "crew").header(30)
    world.at(30, lambda: world.publish(OutageReport(**header, report_id="r", action="fault", device="Line.sw_a")))
    assert world.run()
    assert (world.status.suspect, trips(world)) == (("Line.a12", "Line.sw_a"), ["Line.cb_a"])


def test_a_bus_is_suspect_once_a_close_onto_it_has_tripped(tmp_path):
    """The load's own switch is faulted, and its flag is down, so at first it looks like a fault on Line.a12."""
    adding = "New Line.service bus1=a2 bus2=shop switch=yes"
    rules = '[switches]\nboth_ends = ["Line.a??", "Line.sw_a"]\n'
    world = run(
        fault("Line.service"), case=mill(tmp_path, adding, rules), failures=[failure("Line.service", "no_flag")]
    )
    assert "Bus.a2" in world.status.suspect
    assert len(trips(world)) <= 2


def test_an_operator_clears_such_a_line_by_its_name():
    world = run(event(10, "trip", "Line.a12"), case=EVERY_LINE)
    assert answer_to(world, world.ask(Clear, device="line.A12")).text == "Line.a12 may be energized."
    assert world.run()
    assert world.field.state.closed == world.network.normally_closed


@pytest.mark.parametrize(("case", "line"), [(FUSED, "Line.f12"), (BANKS, "Line.a12"), (EVERY_LINE, "Line.a12")])
def test_a_cosimulation_and_its_reports(gridmend, tmp_path, case, line):  # noqa: F811
    events = (
        f'[[events]]\nat_s = {at_s}\naction = "{action}"\ndevice = "{line}"\n'
        for at_s, action in ((10, "fault"), (200, "repair"))
    )
    (tmp_path / "s.toml").write_text("[outage_system]\nlocate_s = 30\n" + "".join(events))
    assert gridmend("cosim", case, tmp_path / "s.toml", "--out", tmp_path / "run").code == 0
    verdict = referee(case, json.loads((tmp_path / "run/executed.json").read_text())["steps"])
    assert (verdict["broken"], verdict["restored_kw"]) == ([], verdict["outage_kw"])
    assert gridmend("replay", tmp_path / "run/journal.sqlite").code == 0
    assert gridmend("report", tmp_path / "run/journal.sqlite", "--out", tmp_path / "journal").code == 0
    assert gridmend("plan", case, "--fault", line, "--report", tmp_path / "plan").code == 0
    assert gridmend("study", case, "--out", tmp_path / "study", "--jobs", 1).code == 0
