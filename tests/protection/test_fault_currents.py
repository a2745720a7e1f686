"""What each relay sees, against a Fault element in plain OpenDSS."""

import random

import numpy as np
import pytest
from opendssdirect import dss

from gridmend.demo.generator import Size, write_system
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from tests.models.mill import mill, relay
from tests.support import feeder

STEP_DOWN = """
New Transformer.down buses=[a4 low] conns=[{} wye] kvs=[11 4.16] kvas=[2000 2000] xhl=6
New Line.low bus1=low bus2=low2 linecode=oh length=1 units=km
New Load.low bus1=low2 kv=4.16 kw=50
"""
IDLE = ("Load", "Capacitor", "Generator", "PVSystem", "Storage")


def in_plain_opendss(network, state, taps):
    """A function from a fault's nodes and a switch to its highest phase current and its residual current."""
    engine = dss.NewContext()
    engine(f'redirect "{network.case.model_path}"\nset mode=snapshot controlmode=off')
    for name in engine.Circuit.AllElementNames():
        if name.startswith(IDLE):
            engine.Circuit.Disable(name)
    for name in network.switches:
        for pole in network.pole_names(name):
            engine(f"enable {pole}\nclose {pole} 2\n{'close' if name in state.closed else 'open'} {pole} 1")
    for name, tap in taps.items():
        engine(f"edit {name} tapnum={tap}")
    engine("new Fault.test phases=1 enabled=no")

    def currents(node, against, switch):
        ohms = max(1e-5, 0 if against else network.case.protection.fault_ohms)
        engine(f"edit Fault.test bus1={node} bus2={against or node.split('.')[0] + '.0'} r={ohms} enabled=yes")
        engine.Solution.SolveDirect()
        engine.Circuit.SetActiveElement(switch)
        amps = np.array(engine.CktElement.Currents()).view(complex)[: engine.CktElement.NumPhases()]
        return np.abs(amps).max(), abs(amps.sum())

    return currents


def errors(case, opened, closed, count=40):
    """After a transfer, for some faults on the part that has moved and some on the rest."""
    power_flow = PowerFlow.load(case)
    network, study = power_flow.network, power_flow.fault_study
    apart = GridState.normal(network).after(Step(0, "open", opened))
    state = apart.after(Step(5, "close", closed))
    taps = power_flow.normal.controls.taps
    plain, seen, found = in_plain_opendss(network, state, taps), study.sightings(state, taps), []
    is_moved = ~apart.supply.live[study.faults.zone[seen.fault]]
    for pairs in (np.flatnonzero(is_moved).tolist(), np.flatnonzero(~is_moved).tolist()):
        for pair in random.Random(0).sample(pairs, min(count, len(pairs))):
            node, against = study.faults.node[seen.fault[pair]], study.faults.against[seen.fault[pair]]
            one = study.table.relays[seen.relay[pair]]
            phase_a, residual_a = plain(network.nodes[node], network.nodes[against] * bool(against >= 0), one.switch)
            multiple = max(phase_a / one.groups[0].phase_a, residual_a / one.groups[0].ground_a * (against < 0))
            found.append(seen.multiple[pair, 0] / multiple - 1)
    assert is_moved.sum() > 5
    return np.abs(found)


def test_a_town_with_single_phase_laterals(tmp_path):
    case = write_system(tmp_path, Size(2, 60), seed=3)
    assert errors(case, "Line.alder_breaker", "Line.tie_alder_birch").max() < 0.02


@pytest.mark.parametrize("winding", ["wye", "delta"])
@pytest.mark.parametrize("ohms", [0, 20])
def test_through_a_transformer_and_a_resistance(tmp_path, winding, ohms):
    rules = f"[protection]\nfault_ohms = {ohms}\n" + relay(phase_a=120, ground_a=40)
    case = mill(tmp_path, STEP_DOWN.format(winding), rules, replacing=[("Bases=[11 ", "Bases=[11 4.16 ")])
    assert errors(case, "Line.sw_a", "Line.tie").max() < 0.02


def test_the_ieee_123_bus_feeder_with_its_regulators(tmp_path):
    text = (public := feeder("ieee123/case.toml")).read_text().replace('model = "', f'model = "{public.parent}/')
    relays = "".join(relay(f"Line.sw{number}", phase_a=900, ground_a=400) for number in (1, 3, 5, 7))
    (tmp_path / "case.toml").write_text(f"{text}\n{relays}")
    assert errors(tmp_path / "case.toml", "Line.sw4", "Line.sw7").max() < 0.02


def test_a_generator_gives_its_stated_fault_current(tmp_path):
    unit = '[[generators]]\nname = "g"\nbus = "a3"\nkw = 2000\nkvar = 900\nfault_a = 600\n'
    power_flow = PowerFlow.load(mill(tmp_path, case=unit + relay("Line.sw_a", phase_a=100)))
    state, study = GridState.normal(power_flow.network), power_flow.fault_study
    state = state.after(Step(0, "open", "Line.cb_a")).after(Step(5, "start", "Generator.g"))
    seen = study.at_buses((power_flow.network.buses.index("a2"),), state, {})
    assert sorted(seen.multiple[seen.relay == 0, 0]) == pytest.approx([6 * 0.866] * 3 + [6] * 3, rel=0.02)
