"""Each rule for other people's models, by the product and by the referee, against a value from arithmetic."""

import pytest

import gridmend
from tests.control import rig
from tests.models.mill import OPEN_TIE, commands, mill, steps
from tests.referee.referee import judge
from tests.support import feeder

PICKUP = ("0 fault Line.a12", "0 trip Line.cb_a", "0 open Line.sw_a", "5 close Line.tie")
LOCKED_TIE = "New SwtControl.tie SwitchedObj=Line.tie normal=open state=open lock=yes\n"
# Line b12 carries 900 kW at a power factor of 0.95 and 1.017 pu of 11 kV, which is 49 A.
RATED = '[limits.ratings]\n"Line.b1*" = {}\n'
# 90 kW at 0.95 is 95 kVA.
BETWEEN_PHASES = (
    "New Transformer.t phases=1 buses=[a4.1.2 t.1.0] kvs=[11 1.1] kvas=[{0} {0}] xhl=2 {1}\n"
    "New Load.t phases=1 bus1=t.1 kv=1.1 kw=90 pf=0.95\nSetkVBase bus=t kVLN=1.1"
)


def both_judges(case, lines, at=None):
    written = steps(*lines)
    product, referee = gridmend.load_case(case).verify(written, at=at).broken, judge(case, written, at)["broken"]
    return " ".join(product), " ".join(referee)


@pytest.mark.parametrize(
    ("model", "lines", "product_says", "referee_says"),
    [
        ({"case": RATED.format(51)}, PICKUP, "", ""),
        ({"case": RATED.format(46)}, PICKUP, "Line.b12 at 106.", "line.b12 carries 106."),
        ({"case": '[limits]\nignore = ["line.B12"]\n' + RATED.format(46)}, PICKUP, "", ""),
        ({"case": "[limits]\nv_min = 1.0175\n"}, PICKUP, "pu (limit", "pu at"),
        ({"case": '[limits]\nv_min = 1.0175\nignore = ["Bus.*"]\n'}, PICKUP, "", ""),
        ({"like": "low_voltage"}, PICKUP, "Line.b12 at 168.", "line.b12 carries 168.6%"),
        ({"like": "tertiary_winding"}, PICKUP, "Transformer.b at 122.9%", "transformer.b carries 122.9%"),
        ({"like": "ungrounded_delta"}, PICKUP, "", ""),
        ({"like": "reversed_rotation"}, PICKUP, "reversed phase rotation", "reversed phase rotation"),
        ({"replacing": [(OPEN_TIE, LOCKED_TIE)]}, PICKUP, "is locked", "locked device"),
        ({"like": "fused_spur"}, ["0 open Line.spur", "5 close Line.spur"], "is locked", "commands a fuse"),
        ({"like": "fused_spur"}, ["0 fault Line.spur", "0 trip Line.spur"], "", ""),
        ({"like": "relay_on_a_line"}, ["0 fault Line.cb_a", "0 trip Line.cb_a"], "", ""),
        ({"like": "single_pole_banks"}, ["0 open Line.sw_a", "5 close Line.tie2"], "other poles", "only some poles"),
        (
            {"case": '[switches]\nboth_ends = ["Line.a12"]\n'},
            ["0 fault Line.a12", "0 trip Line.a12", "0 close Line.tie"],
            "",
            "",
        ),
        (
            {"case": '[switches]\ninclude = ["Line.a12"]\n'},
            ["0 fault Line.a12", "0 trip Line.a12", "0 close Line.tie"],
            "faulted section",
            "is energized",
        ),
        (
            {"replacing": [(OPEN_TIE, "")], "case": '[switches]\nopen = ["Line.tie"]\n'},
            ["0 close Line.tie"],
            "loop",
            "loop",
        ),
    ],
)
def test_a_switching_log(tmp_path, model, lines, product_says, referee_says):
    product, referee = both_judges(mill(tmp_path, **model), lines)
    assert (bool(product), bool(referee)) == (bool(product_says), bool(referee_says)), (product, referee)
    assert (product_says in product, referee_says in referee) == (True, True), (product, referee)


@pytest.mark.parametrize(
    ("kva", "more", "loading"),
    [
        (100, "", 95 / 110),
        (100, "normamps=12", 95 / 11 / 12),
        (200, "normhkva=120", 95 / 120),
        (100, "normamps=(4 3 *)", 95 / 11 / 12),
        (100, "\nvar @a=12\nEdit Transformer.t norma=@a", 95 / 11 / 12),
    ],
)
def test_a_single_phase_transformer_between_phases(tmp_path, kva, more, loading):
    case = mill(tmp_path, BETWEEN_PHASES.format(kva, more))
    settled = gridmend.load_case(case).verify([]).settled
    assert (settled.most_loaded, settled.max_loading) == ("Transformer.t", pytest.approx(loading, rel=0.02))


def test_a_case_that_checks_nothing_is_refused(tmp_path):
    with pytest.raises(gridmend.InputError, match="no voltage and no rating would be checked"):
        gridmend.load_case(mill(tmp_path, case='[limits]\nignore = ["*"]\n'))


def test_a_plan_says_what_it_has_not_checked(tmp_path):
    plan = gridmend.load_case(mill(tmp_path, case='[limits]\nignore = ["Line.b12", "Bus.a4"]\n')).plan("Line.a12")
    assert plan.to_dict()["unchecked"] == [
        "The voltage at Bus.a4 (limits.ignore).",
        "The loading of Line.b12 (limits.ignore).",
        "Relay pickups and reach, as nothing has settings (protection.relays).",
        "The load ahead, as no load has a shape (forecast.history).",
    ]


def test_a_reversing_tie_may_feed_single_phase_load(tmp_path):
    single = [("Load.a4 bus1=a4 kv=11 kw=500", "Load.a4 phases=1 bus1=a4.1 kv=6.35 kw=100")]
    assert (
        gridmend.load_case(mill(tmp_path, like="reversed_rotation", replacing=single)).plan("Line.a12").restored_kw
        == 100
    )


def test_an_overload_that_blocks_the_return_to_normal_is_named(tmp_path):
    """Line a12 carries 43 A in the normal state, and more with cold load."""
    case = mill(tmp_path, case='[limits.ratings]\n"Line.a12" = 40\n[cold_load]\ndecay_s = 1e6\n')
    world = rig.run(rig.fault("Line.a12"), rig.event(2000, "repair", "Line.a12"), case=case)
    assert all(
        words in rig.notices(world, "done")[-1] for words in ("Not back to normal", "Line.a12 at", "limits.ratings")
    )


def test_so_it_is_on_ieee123():
    world = rig.run(rig.fault("Line.l55"), rig.event(2000, "repair", "Line.l55"), case=feeder("ieee123/case.toml"))
    assert all(
        words in rig.notices(world, "done")[-1]
        for words in ("Not back to normal", "overloaded before", "limits.ignore")
    )


def capacitor(element, on, off, closed):
    return (
        f"New Capacitor.c bus1=b2 kv=11 kvar=600 states=[{closed:d}]\n"
        f"New CapControl.c capacitor=c element={element} terminal=1 type=kvar onsetting={on} offsetting={off}"
    )


@pytest.mark.parametrize(
    ("adding", "outage_s"),
    [
        # Line b12 carries 131 kvar before the pickup, 296 after it, and 460 while that is cold.
        pytest.param(capacitor("Line.b12", 400, -50, closed=False), 1800, id="only with cold load"),
        # The second control compensates 6 V before the pickup, and 13 V after it.
        pytest.param(
            "Edit Line.b12 bus1=r\nNew Transformer.r buses=[b1 r] kvs=[11 11] kvas=[5000 5000] xhl=0.1\n"
            "New RegControl.r transformer=r winding=2 ptratio=52.92 vreg=122 band=3\n"
            "New RegControl.r2 transformer=r winding=2 ptratio=52.92 vreg=116 band=3 ctprim=100 R=29",
            0,
            id="two controls of one regulator",
        ),
    ],
)
def test_a_control_that_would_hunt_is_held(tmp_path, adding, outage_s):
    case = mill(tmp_path, adding)
    grid = gridmend.load_case(case)
    late = steps(*PICKUP[:2], f"{outage_s} open Line.sw_a", f"{outage_s + 5} close Line.tie")
    assert "hunts" in grid.verify(late).broken[0]
    plan = grid.plan("Line.a12", outage_s=outage_s)
    assert (plan.restored_kw, judge(case, plan.to_dict()["steps"])["broken"]) == (500, [])


def test_a_control_that_the_trip_leaves_hunting_is_held_first(tmp_path):
    """Before the trip, Line.in carries 394 kvar, less the bank's 620. After it, the bank is too large."""
    incomer = "New Line.in bus1=grid bus2=sub linecode=oh length=0.1\n"
    moved = [("bus1=sub basekv", "bus1=grid basekv")]
    case = mill(tmp_path, incomer + capacitor("Line.in", 100, -300, closed=True), replacing=moved)
    plan = gridmend.load_case(case).plan("Line.a12")
    assert (commands(plan), plan.restored_kw) == (["close Capacitor.c", "open Line.sw_a", "close Line.tie"], 500)
    assert judge(case, plan.to_dict()["steps"])["broken"] == []
    assert rig.restored_kw(rig.run(rig.fault("Line.a12"), case=case)) == 500


def test_a_locked_control_that_would_hunt_keeps_the_load_out(tmp_path):
    case = mill(tmp_path, like="capacitor_hunts", case='[switches]\nlocked = ["Capacitor.c"]\n')
    plan = gridmend.load_case(case).plan("Line.a12")
    assert (plan.restored_kw, plan.unserved[-1].limit, plan.unserved[-1].element) == (0, "hunting", "Capacitor.c")
