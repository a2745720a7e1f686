import random
import time

import pytest

from gridmend.bus.clock import FollowingClock, Pacer, next_instant
from gridmend.bus.messages.link import Tick


class Wall:
    now = 1000.0

    def __call__(self):
        return self.now


def tick(time_s, session="first", speed=None):
    return Tick(sender="clock", session=session, sequence=1, time_s=time_s, speed=speed)


def test_an_instant_is_never_early_and_under_a_millisecond_late():
    rng = random.Random(0)
    for time_s in [0.1 + 0.2, 15.1, *(rng.uniform(0, 1e6) for _ in range(1000))]:
        instant = next_instant(time_s)
        assert time_s <= instant < time_s + 0.0010001
        assert next_instant(instant) == instant


def test_the_pacer_measures_jitter_in_wall_time_and_counts_late_and_lost_scans():
    pacer = Pacer(speed=2, scan_s=1, start_s=0, wall=(wall := Wall()))
    assert pacer.wait_s(1) == 0.5
    for begins, ends in [(0.502, 0.6), (0.7, 0.8), (1.004, 1.6), (2.6, 2.7)]:  # on time, no scan, too slow, two lost
        wall.now = 1000 + begins
        began_s = pacer.now_s
        wall.now = 1000 + ends
        pacer.record(began_s, began_s)
    summary = pacer.summary()
    assert (summary["scans"], summary["overruns"]) == (5, 3)
    assert summary["jitter_ms"] == {"median": 4, "p99": 1100, "max": 1100}


def test_time_stands_in_lock_step_and_runs_at_the_simulators_speed_otherwise():
    clock = FollowingClock(wall=(wall := Wall()))
    clock.follow(tick(10))
    wall.now += 7
    assert clock.read() == 10
    clock.follow(tick(20, speed=5))
    wall.now += 2
    assert clock.read() == 30
    clock.follow(tick(29, speed=5))  # a tick that was held up
    assert clock.read() == 30


def test_time_goes_on_when_a_simulator_starts_again_from_zero():
    clock = FollowingClock(wall=Wall())
    clock.follow(tick(500))
    clock.follow(tick(0, session="second"))
    clock.follow(tick(5, session="second"))
    assert clock.read() == 505
    assert clock.simulators_time(512) == 12


def test_beside_a_real_field_it_is_unix_time():
    clock = FollowingClock()
    clock.follow_the_wall()
    assert clock.read() == pytest.approx(time.time(), abs=60)
