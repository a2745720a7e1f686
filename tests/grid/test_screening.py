"""The screening power flow against OpenDSS, in states that neither has been in before."""

import random
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.countryside import write_countryside
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.screening.power_flow import Screen
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import trace
from tests.models.mixed import mixed_model
from tests.planning.networks import random_case
from tests.support import DEMO, feeder


def transfers(network, rng, count):
    """Radial states, each with a random tie closed and a random switch of its loop opened."""
    normal = GridState.normal(network)
    for name in rng.choices(sorted(network.switches.keys() - normal.closed), k=count):
        looped = normal.after(Step(0, "close", name))
        if opened := sorted(looped.supply.loops - {name}):
            state = looped.after(Step(0, "open", rng.choice(opened)))
            if not (state.supply.loops or state.partly_fed.any()):
                yield state


def errors(case, seed, count):
    """In pu and as a share of a rating, with the controls held where the normal state has them."""
    opendss = PowerFlow.load(case)
    screen, controls = Screen.if_faithful(opendss.circuit, opendss.normal), opendss.normal.controls
    for state in transfers(opendss.network, random.Random(seed), count):
        held = replace(state, held=controls.taps, forced=controls.capacitors)
        ours, theirs = screen.solve(held, 0.6 * held.served, controls), opendss.solve(held, 0.6 * held.served, controls)
        phases = (opendss.normal.v_pu > 0.5) & state.supply.live[opendss.network.node_zone]
        if theirs.converged and theirs.v_pu[phases].min() > 0.9:  # below that, inverters limit their current
            assert ours.converged
            yield np.abs(ours.v_pu - theirs.v_pu)[phases].max(), np.abs(ours.loading - theirs.loading).max()


@pytest.mark.parametrize("name", [DEMO, "ieee123/case.toml", "four_feeder_1069/study.toml", "ieee9500/case.toml"])
def test_agrees_with_opendss_after_a_transfer(name):
    v_pu, loading = np.max(list(errors(feeder(name), 0, 12)), axis=0)
    assert v_pu < 5e-4
    assert loading < 3e-3


def test_agrees_with_opendss_on_generated_models(tmp_path):
    found = [one for seed in range(20) for one in errors(mixed_model(tmp_path / str(seed), seed).case, seed, 3)]
    assert len(found) > 30
    assert np.max(found) < 3e-3


def test_regulators_in_series_and_their_capacitors_settle_as_in_opendss(tmp_path):
    """They overshoot, and a capacitor that has opened waits out its dead time. Without that they would hunt."""
    opendss = PowerFlow.load(write_countryside(tmp_path, buses=3000))
    screen, controls = Screen.if_faithful(opendss.circuit, opendss.normal), opendss.normal.controls
    state = GridState.normal(opendss.network).after(Step(0, "open", "Line.c9_switch"))
    state = replace(state.after(Step(0, "close", "Line.tie_a_c")), held={f"RegControl.c9_{n}": 0 for n in (1, 2, 3)})

    ours, theirs, again = (solver.solve(state, state.demand(), controls) for solver in (screen, opendss, opendss))

    assert (ours.converged, theirs.converged) == (True, True)
    assert ours.controls.capacitors == theirs.controls.capacitors
    assert max(abs(tap - theirs.controls.taps[name]) for name, tap in ours.controls.taps.items()) <= 1
    assert again.controls == theirs.controls


@pytest.mark.parametrize("seed", range(30))
def test_the_supply_after_any_switching_is_what_a_fresh_trace_finds(tmp_path, seed):
    network, rng = PowerFlow.load(random_case(tmp_path, seed, rich=True, length=4)[0]).network, random.Random(seed)
    state = GridState.normal(network)
    for _ in range(60):
        opening, closing = (set(rng.sample(sorted(network.switches), rng.randrange(most))) for most in (3, 6))
        state = state.moved(False, closed=(state.closed | closing) - opening - set(sorted(state.supply.loops)[:1]))
        supply, fresh = state.supply, trace(network, state.closed)
        assert (supply.source, supply.parent, supply.loops) == (fresh.source, fresh.parent, fresh.loops)
        assert (supply.live == fresh.live).all()
        order = list(supply.source)
        assert all(order.index(near) < order.index(zone) for zone, (_, near) in supply.parent.items())
