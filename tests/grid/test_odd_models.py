"""Models that are legal in OpenDSS and unlike the usual test feeders."""

import math

import numpy as np
import pytest

from gridmend.errors import InputError
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from tests.support import feeder

SOURCE = "New Circuit.c bus1=a basekv=12.47\n"
BASES = "Set VoltageBases=[69 12.47 4.16 0.48]\nCalcVoltageBases\n"
SWITCH = "New Line.sw bus1=a bus2=b switch=yes\n"
LOAD = "New Load.shop bus1=c kv=12.47 kw=300\n"
LINE = "New Line.l bus1=b bus2=c length=1\n"
HUNTING_BANK = "New Capacitor.k bus1=c kvar=600\nNew CapControl.k capacitor=k element=Line.l type=kvar on=99 off=50\n"
PHASE_KV = 12.47 / math.sqrt(3)


@pytest.fixture
def load(tmp_path):
    def load(script, case="", bases=BASES):
        (tmp_path / "m.dss").write_text(SOURCE + script + bases, encoding="utf-8")
        (tmp_path / "case.toml").write_text(f'[feeder]\nmodel = "m.dss"\n{case}', encoding="utf-8")
        return PowerFlow.load(tmp_path / "case.toml")

    return load


def base_kv(network, bus):
    return network.bus_kv[network.buses.index(bus)]


def is_fed_through_the_switch(power_flow):
    normal = GridState.normal(power_flow.network)
    return normal.served.all() and not normal.after(Step(0, "open", "Line.sw")).served.any()


@pytest.mark.parametrize(
    ("name", "load_kw"),
    [
        ("ieee13/IEEE13Nodeckt.dss", 3466),
        ("ieee37/ieee37.dss", 2457),
        ("ieee123/case.toml", 3490),
        ("four_feeder_1069/utility.toml", 4 * 4366.955),
        ("ieee9500/case.toml", 12236.7),
    ],
)
def test_a_public_feeder_loads_with_all_its_load_served(name, load_kw):
    network = PowerFlow.load(feeder(name)).network
    assert network.load_kw[GridState.normal(network).served].sum() == pytest.approx(load_kw, abs=1)


def test_a_model_with_nothing_but_its_source_is_refused(load):
    with pytest.raises(InputError, match="no line or transformer"):
        load("New Load.shop bus1=a kv=12.47 kw=10\n")


@pytest.mark.parametrize(
    "script", ["New Transformer.t buses=[a c] kvs=[12.47 12.47]\nNew Load.x bus1=c\n", SWITCH + LINE]
)
def test_a_model_may_lack_lines_or_loads(load, script):
    power_flow = load(script)
    assert power_flow.solve(GridState.normal(power_flow.network)).v_pu == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("opening", ["Open Line.sw 1", "Open Line.sw 2", "Disable Line.sw", "Line.sw.enabled=no"])
def test_a_spur_behind_an_open_or_disabled_switch_gets_its_true_base(load, opening):
    service = "New Transformer.t buses=[c d] kvs=[12.47 0.48] kvas=[500 500]\nNew Load.mill bus1=d kv=0.48 kw=100\n"
    power_flow = load(f"{SWITCH}{LINE}{service}{opening}\n", '[[generators]]\nname="g"\nbus="c"\nkw=500\nkvar=300')
    network = power_flow.network
    assert not network.switches["Line.sw"].normally_closed
    assert [base_kv(network, bus) for bus in "bcd"] == pytest.approx([PHASE_KV, PHASE_KV, 0.48 / math.sqrt(3)])
    for step in (Step(0, "close", "Line.sw"), Step(0, "start", "Generator.g")):
        assert power_flow.solve(GridState.normal(network).after(step)).v_pu == pytest.approx(1, abs=0.03)


def test_bases_come_from_nameplates_where_the_model_sets_none(load):
    service = "New Transformer.t phases=1 windings=3 buses=[c.2 d.1.0 d.0.2] kvs=[7.2 0.12 0.12] kvas=[25 25 25]\n"
    network = load(SWITCH + LINE + service, bases="").network
    assert [base_kv(network, bus) for bus in "acd"] == pytest.approx([PHASE_KV, PHASE_KV, 0.12], rel=1e-3)


def test_disabled_elements_are_left_out(load):
    extras = """
        New Load.gone bus1=c kv=12.47 kw=999 enabled=no
        New Line.gone bus1=c bus2=x enabled=no
        New Capacitor.gone bus1=c kv=12.47 enabled=no
        New Transformer.gone buses=[c y] kvs=[12.47 12.47]
        New RegControl.gone transformer=gone winding=2
        Disable Transformer.gone
        New Load.kept bus1=c kv=12.47 kw=7
    """
    network = load(SWITCH + extras + LINE + LOAD).network
    assert {each.name: each.kw for each in network.loads} == {"Load.kept": 7, "Load.shop": 300}
    assert set(network.branches) == {"Line.sw", "Line.l"}
    assert not network.capacitors
    assert not network.regulators


def test_a_series_capacitor_conducts_and_is_no_bank_to_command(load):
    power_flow = load(f"{SWITCH}New Capacitor.series bus1=b bus2=c kv=12.47 kvar=155501\n{LOAD}")
    assert is_fed_through_the_switch(power_flow)
    assert not power_flow.network.capacitors
    z_ohm = power_flow.network.branches["Capacitor.series"].z_pu * 1e3 * PHASE_KV**2
    assert np.diag(z_ohm) == pytest.approx(-1j, abs=1e-3)  # 12.47² kV² / 155.5 Mvar


@pytest.mark.parametrize("shunt", ["Reactor.x bus1=c conn=delta", "Reactor.x bus1=c", "Capacitor.x bus1=c conn=delta"])
def test_a_shunt_is_no_branch(load, shunt):
    assert set(load(f"{SWITCH}{LINE}New {shunt} kv=12.47 kvar=100\n").network.branches) == {"Line.sw", "Line.l"}


def test_an_autotransformer_conducts_and_regulates(load):
    auto = """
        New AutoTrans.t phases=3 windings=2 buses=[b c] conns=[s w] kvs=[12.47 4.16] kvas=[3000 3000] xhx=6
        New RegControl.r transformer=t winding=2 vreg=124 band=1 ptratio=20
        New Load.shop bus1=c kv=4.16 kw=900
    """
    power_flow = load(SWITCH + auto)
    network, flow = power_flow.network, power_flow.normal
    assert is_fed_through_the_switch(power_flow)
    assert np.diag(network.branches["AutoTrans.t"].z_pu).imag == pytest.approx(0.06 / 1000)
    assert network.regulators["RegControl.r"].taps == (-16, 16)
    assert flow.v_pu[list(network.loads[0].nodes)] == pytest.approx(124 / 120, abs=0.006)
    assert flow.loading[flow.terminal("AutoTrans.t")].max() == pytest.approx(900 / 0.88 / 3300, rel=0.05)


def test_an_open_wye_open_delta_bank_feeds_a_three_phase_load(load):
    bank = """
        New Transformer.lead phases=1 buses=[b.1 c.1.2] kvs=[7.2 0.48] kvas=[100 100]
        New Transformer.lag phases=1 buses=[b.2 c.2.3] kvs=[7.2 0.48] kvas=[100 100]
        New Load.pump bus1=c conn=delta kv=0.48 kw=50
    """
    assert is_fed_through_the_switch(load(SWITCH + bank))


def test_the_neutral_of_a_four_wire_line_is_no_phase(load):
    wires = """
        New WireData.w gmr=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft normamps=530
        New LineGeometry.g nconds=4 nphases=4 cond=1 wire=w x=-4 h=28 units=ft cond=2 wire=w x=-1.5 h=28
        ~ cond=3 wire=w x=3 h=28 cond=4 wire=w x=0 h=24
        New Line.sw phases=4 bus1=a.1.2.3.0 bus2=b.1.2.3.4 switch=yes
        New Line.l bus1=b.1.2.3.4 bus2=c.1.2.3.4 geometry=g length=1 units=mi
        New Reactor.ground phases=1 bus1=c.4 bus2=c.0 r=5 x=0
        New Load.shop phases=1 bus1=c.2.4 kv=7.2 kw=100
    """
    power_flow = load(wires)
    network = power_flow.network
    assert is_fed_through_the_switch(power_flow)
    assert len(network.switches["Line.sw"].poles) == 3
    assert [network.nodes[node] for node in network.loads[0].nodes] == ["c.2"]


def test_names_may_have_accents_in_either_case(load):
    script = f"{SWITCH}New Line.Überland bus1=b bus2=SÜD\nNew Load.Mühle bus1=Süd kv=12.47 kw=10\n"
    power_flow = load(script, '[loads]\nswitchable = ["SÜD"]')
    assert is_fed_through_the_switch(power_flow)
    assert power_flow.network.find("LINE.ÜBERLAND") == "Line.überland"
    assert list(power_flow.network.load_switches) == ["LoadSwitch.süd"]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("New Transformer.t buses=[b c] kvs=[12.47 12.47] kvas=[0 0]\n", r"m\.dss.*(?i:Transformer\.t)"),
        (
            LINE + LOAD + HUNTING_BANK,
            "never settle",
        ),
        (LINE + "Open Line.sw 1 2\n", r"Line\.sw is open on only some of its phases"),
        (LINE + "New Load.x bus1=c kv=12.47 kw=9e5 vminpu=0 vlowpu=0\n", "does not converge"),
        (LINE + "New Load.x bus1=c.4 phases=1\n", r"Load\.x is connected to none of phases"),
    ],
)
def test_a_model_that_cannot_be_used_is_refused_with_the_cause(load, script, message):
    with pytest.raises(InputError, match=message):
        load(SWITCH + script)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ('[switches]\nlocked = ["Line.sw7"]', 'switches.locked: no device matches "Line.sw7". Did you mean "Line.sw"'),
        ('[switches]\ninclude = ["l"]', 'switches.include: no line matches "l". Did you mean "Line.l"'),
        ('[protection]\ndevices = ["Line.l"]', 'protection.devices: no switch matches "Line.l"'),
        ('[loads]\nswitchable = ["cc"]', 'loads.switchable: no bus matches "cc". Did you mean "c"'),
        ('[loads.priority]\n"shp*" = 2', 'loads.priority: no load matches "shp*". Did you mean "shop"'),
        ('[[generators]]\nname="g"\nbus="cc"\nkw=1\nkvar=1', 'no bus is named "cc". Did you mean "c"'),
    ],
)
def test_a_name_that_the_model_lacks_is_refused_with_the_nearest(load, case, message):
    with pytest.raises(InputError) as refusal:
        load(SWITCH + LINE + LOAD, case)
    assert message in str(refusal.value)
