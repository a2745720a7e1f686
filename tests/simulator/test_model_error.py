"""True load is 20% over the model, and cold load peaks at 2.5 where 2 is expected."""

import pytest

from benchmarks import model_error
from benchmarks.model_error import Trial
from tests.simulator.rig import VILLAGE


@pytest.fixture(autouse=True)
def _end_once_the_peak_has_passed(monkeypatch):
    monkeypatch.setattr(model_error, "AFTERWARDS_S", 400)


@pytest.mark.parametrize("points", ["all", "minimal"])
def test_the_agent_restores_load_without_the_overload_of_the_blind_plan(points):
    trial = Trial(VILLAGE, ("Line.n1_n2",), points)
    blind, closed_loop = trial.blind(), trial.closed_loop(margin=0)
    assert blind.loading > 0.2
    assert closed_loop.loading < 0.01
    assert closed_loop.restored_kw >= 700  # the clinic's section, through the tie


def test_a_margin_as_large_as_the_error_in_the_peak_leaves_no_excess():
    trial = Trial(VILLAGE, ("Line.n3_n4",))
    careful = trial.closed_loop(margin=2.5 / 2 - 1)
    assert trial.blind().seconds > 0
    assert (careful.seconds, careful.loading, careful.voltage_pu) == (0, 0, 0)
    assert careful.restored_kw >= 600  # the section before the fault
