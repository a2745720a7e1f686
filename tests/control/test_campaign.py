"""A slice of the campaign and of the soak, and that the judge can fail."""

import pytest

from benchmarks import exhaustive
from benchmarks.campaign import trial
from benchmarks.campaign.judge import Judge
from benchmarks.soak import soak
from gridmend.control.safety.interlocks import INTERLOCKS
from tests.control.test_interlocks import CASES, proposal

SLICE = [*range(40, 70), 960]  # in the last, a switch fails while its section is already out
SLICE += [24, 25, 26, 184, 187, 189, 191, 3781, 3783]  # with relay settings and shapes. The last two shed load


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("systems")


@pytest.mark.parametrize("seed", SLICE)
def test_no_rule_is_broken_in_a_storm(seed, folder):
    result, _ = trial.run(seed, folder, with_calm=False)
    assert result.findings == []
    assert result.outage_kw > 0


def test_the_planner_does_not_fail_on_an_island_that_is_already_overloaded(folder):
    result, _ = trial.run(7154, folder, with_calm=False)
    assert (result.findings, result.planner_failures) == ([], [])


def test_a_flags_pulse_is_not_lost_while_the_gateways_clock_is_unknown(folder):
    result, _ = trial.run(20575, folder, with_calm=False)
    assert (result.findings, result.excused) == ([], [])


def test_no_load_is_shed_for_an_estimate_that_has_run_away_from_the_meter(folder):
    result, world = trial.run(20965, folder, with_calm=False)
    assert (result.findings, list(world.stressed)) == ([], [])


def test_a_close_that_trips_just_before_a_restart_is_not_tried_from_another_side():
    place = next(place for place in exhaustive.places("meshed") if place.line == "Line.a2")
    runs = exhaustive.runs(("meshed", place, ("a flag's message lost", "flags that reset themselves")))
    assert [finding for run in runs for finding in run.findings] == []
    assert any(run.excused for run in runs)  # the first close, which the lost flag misled


@pytest.mark.parametrize("name", [interlock.__name__ for interlock in INTERLOCKS])
def test_the_judge_sees_what_an_interlock_would_have_stopped(name, tmp_path):
    steps, options = CASES[name]
    assert Judge(proposal(tmp_path / "with", steps, **options)).findings() == []
    with trial.without(name):
        assert Judge(proposal(tmp_path / "without", steps, **options)).findings()


def test_faults_and_repairs_leave_nothing_behind(tmp_path):
    _, second, last = soak(18, tmp_path, readings=3)
    assert last.commands > last.faults
    assert last.objects - second.objects < 300
