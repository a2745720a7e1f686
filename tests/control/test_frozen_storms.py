"""Storms that once broke a rule. `python -m benchmarks.campaign --show SEED --freeze FOLDER` adds one."""

from pathlib import Path

import pytest

from benchmarks.campaign.frozen import thaw
from benchmarks.campaign.trial import judged
from gridmend.bus.messages.agent import Notice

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
