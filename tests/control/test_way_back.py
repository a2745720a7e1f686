"""After a long repair all load comes back: staged, within a short-time rating, or past a limit that is approved."""

import re

import pytest

from gridmend.bus.messages.agent import Notice
from gridmend.bus.messages.operator import Approve, Reject
from tests.control.rig import answer_to, done, event, fault, make, notices, time_of
from tests.planning.networks import section, write_case
from tests.support import referee

SELDOM = {"telemetry": {"scan_s": 600}, "agent": {"stale_s": 2000, "heartbeat_s": 600}}
HEAD_TRIPS = '[protection]\ndevices = ["Line.sw_a"]\n'
SERVICE = [
    "New Transformer.service buses=[a lv] kvs=[12.47 0.48] kvas=[100 100] xhl=2",
    "New Load.lv bus1=lv kv=0.48 kw=85 pf=0.95 vminpu=0.8",
]


def repaired_after_an_hour(case, line="Line.a"):
    world = make(fault(line), event(3610, "repair", line), case=case, **SELDOM)
    assert world.run()
    return world


def out_kw(world):
    return round(world.network.load_kw[world.engines.planner.verifier.normal.served & ~world.field.state.served].sum())


def alarms(world):
    return [notice.text for notice in world.heard(Notice) if notice.level == "alarm" and notice.time_s > 3600]


def test_a_service_transformer_keeps_no_load_out_and_the_plan_warns_of_it(tmp_path):
    case = write_case(tmp_path, [*section("a", "source", 100), *SERVICE])
    world = repaired_after_an_hour(case)
    assert (out_kw(world), alarms(world)) == (0, [])
    (warning,) = world.status.plan.warnings
    assert warning in notices(world, "plan")
    percent = int(re.match(r"Transformer.service reaches (\d+)%", warning)[1])
    assert percent == pytest.approx(2 * 85 / 0.95 / 1.03 / 1.1, rel=0.03)  # OpenDSS rates it at 110% of its kVA
    assert referee(case, world.field.executed)["broken"] == []


def test_a_transformer_with_a_switch_beyond_it_still_binds(tmp_path):
    beyond = ["New Line.lv_switch bus1=lv bus2=lv2 switch=yes", "New Load.lv2 bus1=lv2 kv=0.48 kw=1"]
    world = repaired_after_an_hour(write_case(tmp_path, [*section("a", "source", 100), *SERVICE, *beyond]))
    assert out_kw(world) == 186
    assert world.status.plan.past_limit.element == "Transformer.service"


def test_sections_that_fit_one_at_a_time_are_staged(tmp_path):
    """60 A carries 1,270 kW: 1,000 kW for the first section cold, and then 500 + 600."""
    case = write_case(tmp_path, [*section("a", "source", 500, amps=60), *section("b", "a", 300)], HEAD_TRIPS)
    world = repaired_after_an_hour(case)
    assert (out_kw(world), alarms(world)) == (0, [])
    assert time_of(world, "close Line.sw_b") > time_of(world, "close Line.sw_a") + 300
    assert referee(case, world.field.executed)["broken"] == []


def test_a_short_time_rating_lets_cold_load_back(tmp_path):
    """Cold, 800 kW takes 76 A."""
    model = section("a", "source", 800, amps=60)
    case = write_case(tmp_path / "with", model, "[limits]\ncold_loading = 1.3\n")
    world = repaired_after_an_hour(case)
    assert (out_kw(world), alarms(world)) == (0, [])
    assert referee(case, world.field.executed)["broken"] == []
    assert "carries 12" in referee(write_case(tmp_path / "without", model), world.field.executed)["broken"][0]


class TestPastALimit:
    @pytest.fixture
    def world(self, tmp_path):
        return repaired_after_an_hour(write_case(tmp_path, section("a", "source", 800, amps=60)))

    def test_an_alarm_names_the_limit_and_nothing_is_sent(self, world):
        (alarm,) = alarms(world)
        assert "Line.a at up to 130% of its rating (limit 100%)" in alarm
        assert f"gridmend approve {world.status.plan.id} --past-limit Line.a" in alarm
        assert [(part.kw, part.cause, part.element) for part in world.status.out] == [(800, "cold load", "Line.a")]
        world.run(until_s=5000)
        assert (done(world), len(alarms(world))) == ([], 1)

    def test_the_plan_does_not_claim_to_be_within_the_limits(self, world):
        assert "verified in AC but for the limit that it exceeds" in notices(world, "plan")[-1]

    def test_a_rejection_keeps_the_limit_as_the_reason(self, world):
        assert answer_to(world, world.ask(Reject, plan=world.status.plan.id)).accepted
        assert world.run()
        assert [(part.kw, part.cause, part.element) for part in world.status.out] == [(800, "cold load", "Line.a")]

    @pytest.mark.parametrize("named", [None, "Line.sw_a"])
    def test_an_approval_that_does_not_name_it_is_refused(self, world, named):
        assert not answer_to(world, world.ask(Approve, plan=world.status.plan.id, past_limit=named)).accepted
        assert world.run()
        assert done(world) == []

    def test_once_it_is_approved_the_load_comes_back_and_is_not_shed_again(self, tmp_path):
        case = write_case(tmp_path, section("a", "source", 800, amps=60))
        world = make(fault("Line.a"), event(3610, "repair", "Line.a"), case=case, loads={"scale": 0.97},
                     **SELDOM | {"telemetry": {"scan_s": 60}})  # fmt: skip
        assert world.run()
        assert answer_to(world, world.ask(Approve, plan=world.status.plan.id, past_limit="line.A")).accepted
        world.run(until_s=9000)
        assert (done(world), out_kw(world), notices(world, "overload")) == (["close Line.sw_a"], 0, [])

    def test_the_excess_is_no_more_than_staging_needs(self, tmp_path):
        """Both at once would take 144% of 105 A. The second, once the first is warm, takes 109%."""
        model = [*section("a", "source", 800, amps=105), *section("b", "a", 800)]
        world = repaired_after_an_hour(write_case(tmp_path, model, HEAD_TRIPS))
        assert out_kw(world) == 800
        assert 1.09 < world.status.plan.past_limit.each[0].bound <= 1.2

    def test_a_relays_pickup_is_never_offered(self, tmp_path):
        relay = '[[protection.relays]]\ndevice = "Line.sw_a"\nphase_a = 70\n'
        world = repaired_after_an_hour(write_case(tmp_path, section("a", "source", 800), relay))
        assert world.status.awaiting is None
        assert "Repaired load stays out" in alarms(world)[0]
        assert "phase pickup" in alarms(world)[0]
