import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from opendssdirect import dss

from gridmend.bus.codec import decode, encode
from gridmend.bus.messages.base import Channel
from gridmend.bus.messages.field import Telemetry
from gridmend.errors import InputError
from gridmend_sim.plant import samples
from tests.simulator.rig import BREAKER, FAULT, SW1, SW2, TIE, VILLAGE, Rig, event, of_kind, power_flow


def transferred(at_s=1810, **scenario):
    """The 700 kW beyond the fault, picked up through the tie after an outage of `at_s` - 10."""
    rig = Rig(FAULT, **scenario)
    rig.command(15, "open", SW2)
    rig.command(at_s, "close", TIE)
    return rig


def test_the_first_snapshot_agrees_with_plain_opendss():
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine(f'redirect "{VILLAGE.with_name("village.dss")}"\nsolve')
    engine.Circuit.SetActiveElement(SW1)
    (snapshot,) = Rig().heard
    measured = snapshot.measurements[SW1]
    assert (snapshot.scope, snapshot.simulated) == ("snapshot", True)
    assert [measured.kw, measured.kvar] == pytest.approx(engine.CktElement.TotalPowers()[:2], rel=1e-3)
    assert measured.amps == pytest.approx(engine.CktElement.CurrentsMagAng()[:6:2], rel=1e-3)
    assert snapshot.measurements["Vsource.source"].kw == pytest.approx(-engine.Circuit.TotalPower()[0], rel=1e-3)
    engine.Circuit.SetActiveBus("n2")
    assert measured.v_pu == pytest.approx(engine.Bus.puVmagAngle()[::2], abs=2e-4)
    engine.Circuit.SetActiveElement("Load.farms")
    farms = snapshot.loads.names.index("Load.farms")
    assert snapshot.loads.amps[farms] == pytest.approx(engine.CktElement.CurrentsMagAng()[0], rel=1e-3)


def test_a_quiet_field_sends_only_an_empty_heartbeat_at_each_scan():
    said = Rig(telemetry={"scan_s": 0.1}).until(3)
    assert [message.time_s for message in said] == pytest.approx(np.arange(1, 31) / 10)
    assert not any(message.status or message.measurements or message.loads for message in said)


def test_every_message_survives_the_codec_and_the_sequence_has_no_gap():
    rig = transferred()
    rig.until(2500)
    assert all(decode(encode(message)) == message for message in rig.heard)
    sequence = [message.sequence for message in rig.heard if message.channel == Channel.TELEMETRY]
    assert sequence == list(range(1, len(sequence) + 1))


def test_the_changes_add_up_to_a_snapshot_within_the_deadband():
    rig = transferred()
    rig.until(2600)
    status, kw = dict(rig.status), {name: points["kw"] for name, points in rig.measured.items()}
    rig.ask()
    assert status == rig.status
    assert kw == pytest.approx({name: points["kw"] for name, points in rig.measured.items()}, rel=0.006, abs=0.02)


def test_cold_load_holds_and_then_decays_as_the_true_curve_says():
    rig = transferred(cold_load={"peak": 2.5})
    assert rig.loads["Load.clinic"] == 750
    assert rig.field.latest.cold_kw == pytest.approx(1.5 * 700)
    rig.until(1810 + 300 + 600)
    assert rig.loads["Load.clinic"] == pytest.approx(300 * (1 + 1.5 / math.e), rel=0.007)


def test_pv_stays_off_for_its_reconnection_time():
    rig = transferred(20, cold_load={"peak": 1})
    rig.until(315)
    without_kw = -rig.measured[TIE]["kw"]
    rig.until(320)
    assert (without_kw, -rig.measured[TIE]["kw"]) == pytest.approx((700, 600), rel=0.01)


def test_scale_shape_and_step_multiply():
    shapes = [{"loads": ["cl*"], "at_s": [0, 100], "factors": [1, 0.5]}]
    rig = Rig(event(40, "load", "Load.clinic", value=2), loads={"scale": 1.2}, shapes=shapes)
    rig.until(50)
    assert (rig.loads["Load.clinic"], rig.loads["Load.harbour"]) == pytest.approx((300 * 1.2 * 0.75 * 2, 900 * 1.2))


def test_errors_and_noise_follow_the_seed_and_noise_leaves_the_truth_alone():
    def run(seed, noise):
        power_flow.cache_clear()  # a used engine starts its iteration elsewhere, and ends a last digit away
        rig = transferred(60, seed=seed, loads={"error": 0.1}, cold_load={"error": 0.2}, telemetry={"noise": noise})
        return rig.heard, rig.field.latest.feeder_kw

    assert run(1, 0.02)[0] == run(1, 0.02)[0]
    assert run(1, 0.02)[1] == pytest.approx(run(1, 0)[1], abs=0.5)
    assert run(1, 0)[1] != pytest.approx(run(2, 0)[1], abs=0.5)


def test_noise_has_the_spread_that_was_asked_for():
    rig = Rig(telemetry={"noise": 0.02, "deadband": 0, "scan_s": 1})
    kw = [message.measurements[BREAKER].kw for message in rig.until(400)]
    assert np.std(kw) / rig.field.latest.feeder_kw[BREAKER] == pytest.approx(0.02, rel=0.15)


def test_delayed_telemetry_keeps_its_timestamp_and_the_field_is_not_idle_until_it_is_out():
    rig = Rig(FAULT, telemetry={"delay_s": 7})
    rig.until(16.9)
    assert (rig.having("lockout"), rig.field.idle) == (set(), False)
    assert (rig.until(17)[0].time_s, rig.having("lockout"), rig.field.idle) == (10, {BREAKER}, True)


def test_minimal_telemetry_has_positions_lockouts_flags_and_feeder_head_power_only():
    rig = transferred(telemetry={"points": "minimal"})
    assert {point for points in rig.status.values() for point in points} == {
        "closed", "lockout", "fault_flag", "quality", "flag_quality",
    }  # fmt: skip
    assert {name: set(points) for name, points in rig.measured.items()} == {
        name: {"kw", "kvar", "quality"} for name in (BREAKER, "Line.south_breaker")
    }
    assert not rig.loads


def test_the_source_voltage_can_be_set_from_outside_and_does_not_leak_into_the_next_field():
    rig = Rig()
    rig.field.set_source_voltage(0.9)
    rig.until(5)
    assert rig.measured["Vsource.source"]["v_pu"][0] == pytest.approx(0.9, abs=0.003)
    assert Rig().measured["Vsource.source"]["v_pu"][0] == pytest.approx(1.0, abs=0.003)
    with pytest.raises(InputError, match="nan"):
        rig.field.set_source_voltage(math.nan)


def test_a_late_step_logs_each_event_at_its_own_time():
    rig = Rig(FAULT, event(12, "repair", "Line.n3_n4"))
    rig.field.step(100)
    assert [at_s for at_s, _, _ in rig.log] == [10, 10, 12]


def test_with_a_worker_a_scan_and_a_trip_do_not_wait_for_the_power_flow():
    release = threading.Event()
    with ThreadPoolExecutor(1) as worker:
        worker.submit(release.wait, 60)
        rig = Rig(FAULT, worker=worker)
        rig.until(20)
        (snapshot,) = of_kind(rig.ask(), Telemetry)
        was_idle = rig.field.idle
        release.set()
    assert (rig.having("lockout"), snapshot.measurements[BREAKER].quality, was_idle) == ({BREAKER}, "stale", False)
    rig.send()
    assert (rig.measured[BREAKER]["kw"], rig.measured[BREAKER]["quality"], rig.field.idle) == (0, "good", True)
    assert [sample.steps for sample in rig.field.samples][-2:] == [1, 2]


def test_the_summary_says_how_long_and_how_far_a_limit_was_exceeded():
    rig = Rig(event(100, "load", "*", value=2.5), event(160, "load", "*", value=1), until_s=200)
    rig.until(120)
    loading = max(rig.measured[BREAKER]["amps"]) / 200
    rig.until(200)
    exceeded = rig.field.summary()["limits_exceeded"]
    assert (exceeded["seconds"], exceeded["loading"]) == (60, pytest.approx(loading - 1, abs=0.003))


def test_a_long_run_keeps_a_sample_for_each_step_and_a_bounded_number_between(monkeypatch):
    monkeypatch.setattr(samples, "MOST_SCAN_SAMPLES", 20)
    rig = transferred(3000)
    kept = rig.field.samples
    assert {sample.steps for sample in kept} == {0, 1, 2, 3, 4}
    assert 15 <= len(kept) <= 25
    assert [sample.at_s for sample in kept] == sorted(sample.at_s for sample in kept)
