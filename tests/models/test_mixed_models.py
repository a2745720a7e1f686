"""Generated models with every kind of switch and fuse, against plain OpenDSS and the referee."""

import random
import re

import numpy as np
import pytest
from opendssdirect import dss

import gridmend
from gridmend.grid.opendss.power_flow import PowerFlow
from tests.control import rig
from tests.models.mixed import mixed_model
from tests.support import referee


def broken(model, steps):
    return referee(model.case, steps)["broken"]


@pytest.mark.parametrize("seed", range(60))
def test_it_reads_what_plain_opendss_solves(tmp_path, seed):
    model = mixed_model(tmp_path, seed)
    flow = PowerFlow.load(model.case).normal
    network = flow.network
    dss(f'redirect "{tmp_path / "model.dss"}"\nsolve')

    def is_closed(line):
        dss.Circuit.SetActiveElement(line)
        return dss.CktElement.Enabled() and not (dss.CktElement.IsOpen(1, 0) or dss.CktElement.IsOpen(2, 0))

    poles = {pole.lower(): name for name in network.switches for pole in network.pole_names(name)}
    assert {pole: name in network.normally_closed for pole, name in poles.items()} == model.closed
    assert {pole: is_closed(pole) for pole in poles} == model.closed
    assert {name.lower() for name in network.locked} == model.locked | model.fuses
    assert network.load_kw.sum() == sum(load.kW() for load in dss.Loads) == model.load_kw
    volts = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    assert dict(zip(network.nodes, flow.v_pu.tolist(), strict=True)) == pytest.approx(volts, abs=1e-4)
    for name in network.branches:
        loadings = [0.0]
        for pole in filter(is_closed, network.pole_names(name)):
            dss.Circuit.SetActiveElement(pole)
            amps = np.array(dss.CktElement.CurrentsMagAng()[::2])[: dss.CktElement.NumConductors()]
            loadings.append(amps.max() / dss.CktElement.NormalAmps())
        assert flow.loading[flow.terminal(name)].max() == pytest.approx(max(loadings), abs=1e-3), name


@pytest.mark.parametrize("seed", range(12))
def test_the_referee_accepts_each_plan(tmp_path, seed):
    model = mixed_model(tmp_path, seed)
    with gridmend.load_case(model.case) as grid:
        for fault in grid.sections[1::3]:
            plan = grid.plan(fault)
            assert (plan.verdict.broken, grid.verify(plan.steps).broken, broken(model, plan.steps)) == ((), (), []), (
                fault
            )
            assert plan.restored_kw == plan.reachable_kw, fault  # the feeders have room to spare


@pytest.mark.parametrize("seed", [2, 6, 12, 13])
def test_the_referee_accepts_each_plan_where_the_models_relays_cannot_see_far(tmp_path, seed):
    model, script = mixed_model(tmp_path, seed), tmp_path / "model.dss"
    script.write_text(re.sub("(?i)trip=400", "trip=900", script.read_text()))
    with gridmend.load_case(model.case) as grid:
        plans = [grid.plan(fault) for fault in ("Line.a0", "Line.b0")]
    assert [broken(model, plan.steps) for plan in plans] == [[], []]
    assert "out of reach" in " ".join(part.text for plan in plans for part in plan.unserved)


@pytest.mark.parametrize("seed", range(16))
def test_the_agent_restores_what_a_plan_does_and_returns_to_normal(tmp_path, seed):
    model, rng = mixed_model(tmp_path, seed), random.Random(seed)
    lateral, main = rng.choice(model.laterals), rng.choice(model.mains)
    events = [
        rig.fault(lateral, 10),
        rig.fault(main, 200),
        rig.event(500, "repair", lateral),
        rig.event(800, "repair", main),
    ]
    world = rig.make(*events, case=model.case, outage_system={"locate_s": rng.choice([0, 30])})
    world.at(rng.uniform(200, 220), lambda: world.kill(world.seats[0]))
    world.run(until_s=490)
    assert world.field.state.restored_kw == gridmend.load_case(model.case).plan([lateral, main]).restored_kw
    assert world.run()
    stays_open = model.locked.intersection(map(str.lower, rig.trips(world)))
    assert (world.field.state.closed == world.network.normally_closed, world.status.blown_fuses) == (not stays_open, ())
    assert rig.notices(world, "failure") == broken(model, world.field.executed) == []
