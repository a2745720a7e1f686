"""The paper's formulation, which the speed benchmark measures against."""

import pytest

from benchmarks.baseline import run_baseline
from tests.support import DEMO, ROOT, feeder


def test_it_restores_both_sides_of_a_fault():
    result = run_baseline(ROOT / "configs" / "case.toml", ["Line.n3_n4"])
    assert (result.outcome, result.restored_kw) == ("solved", pytest.approx(600 + 400 + 300))
    assert set(result.order) == {"Line.north_breaker", "Line.tie"}


@pytest.mark.parametrize(("name", "fault"), [("four_feeder_1069/study.toml", "Line.d_241_159"), (DEMO, "Line.alder_6")])
def test_the_cap_ends_a_long_solve(name, fault):
    result = run_baseline(feeder(name), [fault], cap_s=1)
    assert (result.outcome, result.cpu_s) == ("capped in stage 1", 1)
