"""Storms that once broke a rule. `python -m benchmarks.campaign --show SEED --freeze FOLDER` adds one."""

from pathlib import Path

import pytest

from benchmarks.campaign.frozen import thaw
from benchmarks.campaign.gateway import Habits
from benchmarks.campaign.trial import judged
from gridmend.bus.messages.agent import Notice
from tests.control.rig import BREAKER, SW1, event, make

STORMS = {folder.name: folder for folder in sorted((Path(__file__).parent / "storms").iterdir())}


@pytest.mark.parametrize("name", STORMS)
def test_no_rule_is_broken_and_the_planner_does_not_fail(name):
    world = thaw(STORMS[name])
    assert judged(world)[0] == []
    assert [notice.text for notice in world.heard(Notice) if notice.text.startswith("Planning failed")] == []
    assert world.field.state.outage_kw > 0


def test_a_flags_pulse_is_not_lost_while_the_gateways_clock_is_unknown():
    assert judged(thaw(STORMS["20575_flag_pulse"])) == ([], [])


def test_no_load_is_shed_for_an_estimate_that_has_run_away_from_the_meter():
    world = thaw(STORMS["20965_runaway_estimate"])
    assert (judged(world)[0], list(world.stressed)) == ([], [])


def test_an_opening_is_not_taken_for_a_trip_because_a_flag_rises_behind_it():
    """Storm 23999 on the village, which needs no public feeder."""
    world = make(event(34.3, "open", BREAKER), habits=Habits(latched={BREAKER: 35, SW1: 35}), until_s=200)
    assert judged(world) == ([], [])
