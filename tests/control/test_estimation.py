"""A field that differs from the model."""

import numpy as np
import pytest

from benchmarks.campaign.gateway import Habits
from tests.control.rig import HEAD, MIDDLE, TIE, done, event, failure, fault, make, notices, restored_kw, run, variant


def situations(world):
    seen, plan = [], world.plan
    world.plan = lambda job: seen.append(job.situation) or plan(job)
    assert world.run()
    return seen


def test_a_field_like_the_model_leaves_the_model_alone():
    assert [one.load_scale for one in situations(make(fault(), event(900, "repair", MIDDLE)))] == [None, None]


@pytest.mark.parametrize("points", ["all", "minimal"])
def test_loads_are_scaled_to_what_was_measured_before_the_fault(points):
    world = make(fault(), loads={"scale": 1.2}, telemetry={"points": points})
    assert situations(world)[0].load_scale == pytest.approx(1.2, abs=0.02)


def test_meters_on_switches_tell_the_sections_apart():
    world = make(fault(), shapes=[{"loads": ["hillside", "clinic"], "at_s": [0], "factors": [1.3]}])
    names = [load.name for load in world.network.loads]
    expected = np.where(np.isin(names, ["Load.hillside", "Load.clinic"]), 1.3, 1.0)
    assert situations(world)[0].load_scale == pytest.approx(expected, abs=0.05)


def test_noise_is_averaged_away():
    world = make(fault(at_s=300), telemetry={"noise": 0.02})
    assert situations(world)[0].load_scale == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("points", ["all", "minimal"])
def test_each_pickup_corrects_the_cold_load_peak(tmp_path, points):
    case = variant(tmp_path, '[protection]\ndevices = ["*breaker"]\n[cold_load]\npeak = 1.3\nfull_after_s = 0\n')
    world = make(
        fault(), event(600, "repair", MIDDLE), case=case, cold_load={"peak": 1.7}, telemetry={"points": points}
    )
    first, *_, last = situations(world)
    assert first.cold_load.peak == 1.3
    assert last.cold_load.peak == pytest.approx(1.7, abs=0.1)


def test_load_measured_over_the_model_is_not_put_on_a_generator_too_small_for_it():
    world = run(fault(), failures=[failure(TIE, "local")], loads={"scale": 1.3})
    assert restored_kw(world) == 600
    assert world.field.summary()["limits_exceeded"]["seconds"] == 0


def test_an_overload_after_restoration_is_relieved():
    world = run(fault(HEAD), event(200, "load", "sawmill", value=2.6), until_s=400)
    assert notices(world, "overload")
    assert done(world, after_s=200) == ["open LoadSwitch.n4"]
    assert world.field.summary()["limits_exceeded"]["seconds"] <= 5
    assert world.field.latest.max_loading <= 1
    assert restored_kw(world) >= 700


def test_an_overload_in_the_normal_state_is_left_to_the_operators():
    assert done(run(event(20, "load", "*", value=2.5), until_s=60)) == []


def test_load_that_went_off_unheard_is_not_taken_for_smaller_loads():
    habits = Habits(late_s={("Line.north_sw2", "closed"): 25})
    world = make(event(40, "open", "Line.north_sw2"), habits=habits)
    world.run(until_s=60)
    assert world.seats[0].controller._estimate.loads.load_scale.min() < 0.8  # 1,400 kW where 2,100 are expected
    world.run(until_s=70)
    scale = world.seats[0].controller._estimate.loads.load_scale
    assert scale is None or scale.min() > 0.97
