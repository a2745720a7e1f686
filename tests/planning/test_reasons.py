"""What a plan says of the load that it leaves out, and of the limits that it was checked against."""

from dataclasses import replace

import pytest

from gridmend.grid.steps import Step
from gridmend.planning.past_a_limit import way_back
from gridmend.planning.plan import Bars, Reason, Remedy, Situation
from tests.planning.networks import planner_for, section, tie, write_case
from tests.support import referee

HEADS_TRIP = '[protection]\ndevices = ["Line.sw_a", "Line.sw_x"]\n'
UNTAG = Remedy("untag", "untag it", "Line.sw_x", "pat")


def two_feeders(folder, case="", amps=400, km=0.5):
    """Feeder a, b, c has 100, 1,120 and 880 kW. Feeder x has 1,500 kW, and a tie to c."""
    model = [*section("a", "source", 100), *section("b", "a", 1120), *section("c", "b", 880, km=km)]
    model += [*section("x", "source", 1500, amps=amps), *tie("tie", "c", "x")]
    return write_case(folder, model, HEADS_TRIP + case, opened=["tie"])


def relay(*phase_a):
    return f'[[protection.relays]]\ndevice = "Line.sw_x"\nphase_a = {list(phase_a)}\n'


def tripped(planner, fault="Line.b"):
    state = planner.verifier.normal
    for step in planner.fault_events([fault]):
        state = state.after(step)
    return state


def test_cold_load_is_the_cause_where_a_pickup_fits_neither_at_once_nor_after_a_wait(tmp_path):
    """195 A carries 4,100 kW. Ten minutes out, all is 1,500 + 2,000 * 1.34. A wait cools c, and makes b colder."""
    case = two_feeders(tmp_path, "[loads.priority]\nc = 10\n", amps=195)
    plan = planner_for(case).plan_faults(["Line.a"], outage_s=600)
    part = plan.unserved[-1]
    assert (part.kw, part.cause, part.limit, part.element) == (1120, "cold load", "loading", "Line.x")
    assert "behind Line.sw_c, which the plan leaves open. Picking this load up too would" in part.text
    for wait_s in (5, 300, 900, 3000):
        steps = [*plan.steps, Step(plan.steps[-1].at_s + wait_s, "close", "Line.sw_c")]
        assert "line.x" in referee(case, steps)["broken"][0].lower()


@pytest.mark.parametrize(
    ("amps", "words"), [(400, "tag on Line.sw_x."), (100, "In its group 2, that would put Line.x")]
)
def test_a_pickup_that_binds_names_the_tag_that_holds_its_relay(tmp_path, amps, words):
    """Feeder x draws 71 A, and 113 A with c."""
    planner = planner_for(two_feeders(tmp_path, relay(100, 260), amps))
    tag = Bars(devices={"Relay.sw_x": Reason("tagged", "pat has a tag on Line.sw_x", (UNTAG,))})
    situation = Situation(tripped(planner), unavailable=frozenset(tag.devices), reasons=tag)
    part = planner.plan(situation).unserved[-1]
    assert (part.kw, part.limit, part.element, part.remedies) == (880, "phase pickup", "Relay.sw_x", (UNTAG,))
    assert "Its group 2 cannot be set: pat has a tag on Line.sw_x." in part.text
    assert words in part.text
    assert planner.plan(replace(situation, unavailable=frozenset())).restored_kw == 100 + 880 * (amps == 400)


def test_a_pickup_that_binds_says_that_the_other_group_is_out_of_reach(tmp_path):
    part = planner_for(two_feeders(tmp_path, relay(100, 20000))).plan_faults(["Line.b"]).unserved[-1]
    assert (part.kw, part.limit, part.remedies) == (880, "phase pickup", ())
    assert "In its group 2, that would put a" in part.text
    assert "out of reach" in part.text


def test_a_pickup_that_another_group_lifts_is_not_the_limit_that_binds(tmp_path):
    part = planner_for(two_feeders(tmp_path, relay(80, 260), amps=105)).plan_faults(["Line.b"]).unserved[-1]
    assert (part.kw, part.cause, part.limit, part.element) == (880, "limit", "loading", "Line.x")
    assert "with Relay.sw_x in group 2, put Line.x" in part.text


class TestWhatWasChecked:
    def after_an_hour(self, folder, model):
        planner = planner_for(write_case(folder, model))
        state = tripped(planner, "Line.a").after(Step(3600, "repair", "Line.a"))
        return way_back(planner.plan, Situation(state, to_normal=True)).checked[0]

    def test_a_plan_within_every_rating_says_all(self, tmp_path):
        assert "all ratings" in self.after_an_hour(tmp_path, section("a", "source", 800))

    def test_a_plan_past_a_limit_excepts_it(self, tmp_path):
        checked = self.after_an_hour(tmp_path, section("a", "source", 800, amps=60))
        assert "and ratings, with cold load, except for Line.a at up to 130% of its rating" in checked

    def test_a_plan_that_overloads_a_service_transformer_excepts_it(self, tmp_path):
        service = ["New Transformer.t buses=[a lv] kvs=[12.47 0.48] kvas=[100 100] xhl=2"]
        service += ["New Load.lv bus1=lv kv=0.48 kw=85 pf=0.95 vminpu=0.8"]
        checked = self.after_an_hour(tmp_path, [*section("a", "source", 100), *service])
        assert checked.endswith("and ratings, with cold load, except for Transformer.t, with no switch beyond.")

    def test_a_plan_that_leaves_an_old_overload_excepts_it(self, tmp_path):
        checked = self.after_an_hour(tmp_path, [*section("a", "source", 100), *section("x", "source", 800, amps=30)])
        assert checked.endswith("except for Line.x, overloaded before the plan.")
