"""One engine that is switched to and fro gives what a fresh one gives."""

import numpy as np
import pytest

from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from tests.planning.networks import regulator, section, tie, write_case
from tests.support import feeder


@pytest.mark.parametrize(
    "unit",
    [
        "PVSystem.der kva=400 pmpp=300",
        "Generator.der kw=300 pf=0.9",
        "Generator.der kw=300 kvar=0 model=7",
        "Storage.der kwrated=300 kva=300 kwhrated=900 state=discharging",
    ],
)
def test_der_drops_out_when_dead_and_returns_after_its_delay(tmp_path, unit):
    model = [*section("a", "source", 1000), f"New {unit} bus1=a kv=12.47"]
    power_flow = PowerFlow.load(write_case(tmp_path, model, "[cold_load]\npeak = 1"))
    off = GridState.normal(power_flow.network).after(Step(0, "trip", "Line.sw_a"))
    back = off.after(Step(10, "close", "Line.sw_a"))
    supplied_kw = [
        power_flow.solve(state).supplied_kva["Vsource.source"].real for state in (off, back.at(309), back.at(310))
    ]
    assert supplied_kw == pytest.approx([0, 1000, 700], abs=3)


def test_cold_load_follows_the_delayed_exponential(tmp_path):
    power_flow = PowerFlow.load(write_case(tmp_path, section("a", "source", 100)))
    state = (
        GridState.normal(power_flow.network).after(Step(0, "trip", "Line.sw_a")).after(Step(900, "close", "Line.sw_a"))
    )
    supplied_kw = [power_flow.solve(state.at(at_s)).supplied_kva["Vsource.source"].real for at_s in (900, 1200, 1800)]
    assert supplied_kw == pytest.approx([150, 150, 100 + 50 / np.e], abs=0.1)


def test_recovers_from_a_power_flow_that_does_not_converge(tmp_path):
    model = [
        *section("a", "source", 500, km=20, load="vminpu=0 vlowpu=0"),
        *section("b", "source", 9),
        *tie("t", "a", "b"),
    ]
    power_flow = PowerFlow.load(write_case(tmp_path, model, opened=["t"]))
    normal = GridState.normal(power_flow.network)
    assert not power_flow.solve(normal, np.array([40.0, 1.0])).converged
    assert power_flow.solve(normal).v_pu == pytest.approx(power_flow.normal.v_pu, abs=1e-4)


def test_reversed_regulators_and_switched_capacitors_leave_no_trace():
    power_flow = PowerFlow.load(feeder("ieee9500/case.toml"))
    normal, start = GridState.normal(power_flow.network), power_flow.normal.controls
    tripped = normal.after(Step(0, "trip", "Line.ln3693186_sw"))
    backfed = normal.after(Step(0, "trip", "Line.hvmv69s2b2_sw")).after(Step(5, "close", "Line.a8645_48332_sw"))
    first = power_flow.solve(tripped, start=start)
    assert power_flow.solve(backfed, start=start).controls.reversed != start.reversed
    again = power_flow.solve(tripped, start=start)
    assert again.controls == first.controls != start
    assert again.v_pu == pytest.approx(first.v_pu, abs=2e-4)


def test_nor_does_a_regulator_of_a_small_feeder_that_was_fed_backwards(tmp_path):
    reversible = regulator("r", "a", "reversible=yes revvreg=123 revband=2 revthreshold=30")
    model = [*section("a", "source", 900, km=5), *reversible, *section("b", "r", 900), *section("c", "source", 9)]
    power_flow = PowerFlow.load(write_case(tmp_path, [*model, *tie("t", "b", "c")], opened=["t"]))
    normal, start = GridState.normal(power_flow.network), power_flow.normal.controls
    backfed = normal.after(Step(0, "trip", "Line.sw_a")).after(Step(5, "close", "Line.t"))
    assert power_flow.solve(backfed, start=start).controls.reversed == {"RegControl.r"}
    again = power_flow.solve(normal, start=start)
    assert (again.controls, again.v_pu) == (start, pytest.approx(power_flow.normal.v_pu, abs=2e-4))
