"""The simulator's relays, and the agent's changes of setting group."""

import pytest

from benchmarks.campaign.gateway import Habits
from tests.control.rig import done, event, failure, fault, make, notices, restored_kw, run, trips
from tests.models.mill import CASES

FAULT = fault("Line.a12")
BY_HAND = (event(15, "open", "Line.sw_a"), event(20, "close", "Line.tie"))
GROUPS = CASES / "pickup_with_groups/case.toml"


@pytest.mark.parametrize("habits", [None, Habits()], ids=["native", "point map"])
def test_the_group_is_changed_before_the_close_and_back_after_the_repair(habits):
    world = run(FAULT, event(400, "repair", "Line.a12"), case=GROUPS, habits=habits)
    assert done(world)[:3] == ["open Line.sw_a", "set Relay.cb_b to group 2", "close Line.tie"]
    assert done(world).index("open Line.tie") < len(done(world)) - 1
    assert (done(world)[-1].split()[1], world.field.state.groups, trips(world)) == ("Relay.cb_b", {}, ["Line.cb_a"])


@pytest.mark.parametrize("kind", ["stuck", "local", "offline"])
def test_with_a_relay_that_does_not_change_only_what_fits_its_group_is_restored(kind):
    world = run(FAULT, case=GROUPS, failures=[failure("Relay.cb_b", kind)])
    assert (restored_kw(world), trips(world)) == (700, ["Line.cb_a"])


def test_an_agent_that_restarts_knows_the_group():
    world = make(FAULT, event(400, "repair", "Line.a12"), case=GROUPS)
    world.at(200, lambda: world.kill(world.seats[0]))
    assert world.run()
    assert (done(world)[-1], notices(world, "interlock")) == ("release Relay.cb_b", [])


@pytest.mark.parametrize(("out_s", "tripped"), [(20, []), (1800, ["Line.cb_b"])])
def test_cold_load_trips_a_healthy_feeder(out_s, tripped):
    by_hand = BY_HAND[0], event(out_s, "close", "Line.tie")
    world = run(FAULT, *by_hand, case=CASES / "pickup/case.toml", agent={"mode": "shadow"})
    assert trips(world) == ["Line.cb_a", *tripped]


@pytest.mark.parametrize(("line", "is_seen"), [("Line.a56", True), ("Line.a34", False)])
def test_a_fault_out_of_reach_burns_on(tmp_path, line, is_seen):
    text = (CASES / "reach/case.toml").read_text().replace("model.dss", (CASES / "reach/model.dss").as_posix())
    text = text.replace("800", "950").replace("[[", '[protection]\ndevices = ["Line.cb_*"]\n[[')
    (case := tmp_path / "case.toml").write_text(text)
    world = run(FAULT, *BY_HAND, fault(line, 60), case=case, agent={"mode": "shadow"})
    assert (trips(world), world.field.summary()["live_faults"]) == (
        ["Line.cb_a", *["Line.cb_b"] * is_seen],
        [line] * (not is_seen),
    )
