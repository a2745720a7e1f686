"""The linear model against OpenDSS."""

import pytest

from benchmarks.accuracy import errors
from gridmend.grid.opendss.power_flow import PowerFlow
from tests.planning.networks import section, write_case
from tests.support import DEMO, feeder


@pytest.mark.parametrize("level", [0.75, 1.0])
def test_is_as_accurate_as_the_paper_reports(level):
    volts_pu, flow = errors(PowerFlow.load(feeder("four_feeder_1069/study.toml")), level, every=7)
    assert volts_pu < 0.002
    assert flow < 0.032


def test_is_close_on_the_demo_which_has_more_losses():
    volts_pu, flow = errors(PowerFlow.load(DEMO), 1.0, every=7)
    assert volts_pu < 0.005
    assert flow < 0.1


@pytest.mark.parametrize("load", ["bus1=a.1 kv=7.2", "bus1=a.2.3 kv=12.47 conn=delta"])
def test_follows_the_coupling_between_phases(tmp_path, load):
    """One unbalanced load moves the three phases by up to 0.02 pu, in different directions."""
    model = [*section("a", "source", 30, km=6), f"New Load.one phases=1 kw=300 kvar=150 {load}"]
    assert errors(PowerFlow.load(write_case(tmp_path, model)), 1.0)[0] < 0.001
