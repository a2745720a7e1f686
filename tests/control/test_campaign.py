"""A slice of the campaign and of the soak, and that the judge can fail."""

import pytest

from benchmarks import exhaustive
from benchmarks.campaign import trial
from benchmarks.campaign.dice import WELL_BEHAVED
from benchmarks.campaign.judge import Judge
from benchmarks.soak import soak
from gridmend.control.safety.interlocks import INTERLOCKS
from tests.control.test_interlocks import CASES, proposal

SLICE = [*range(40, 70), 24, 25, 26, 184, 187, 189, 191]  # the last seven have relay settings and shapes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("systems")


@pytest.mark.parametrize("seed", SLICE)
def test_no_rule_is_broken_in_a_storm(seed, folder):
    result, world = trial.run(seed, folder, with_calm=False)
    assert result.findings == []
    assert not (result.questions and WELL_BEHAVED.issuperset(result.troubles))
    assert world.field.state.outage_kw or world.field.state.blinked.any()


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
