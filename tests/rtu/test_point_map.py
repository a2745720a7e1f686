"""Rows with DNP3 and Modbus addresses, and what the gateway makes of their points."""

import sys

import pytest

from gridmend import InputError
from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import Command, CommandResult, SnapshotRequest, Telemetry
from gridmend.bus.pointmap.gateway import Gateway
from gridmend.bus.pointmap.point_map import read_point_map
from gridmend.bus.rtu.exchange import Control, ControlResult, Loss, Report, Sample
from gridmend.control.settings import Settings
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.service.assembly import _for_rtus
from tests.bus.lab import CASE
from tests.cli.conftest import gridmend  # noqa: F401

RTU, UNIT = "dnp3://rtu7:20000/10", "modbus://plc:502/1"
TIE, BREAKER = "Line.tie", "Line.north_breaker"
AGENT = Author("agent", "agent-0")


@pytest.fixture(scope="module")
def network():
    return PowerFlow.load(CASE).network


@pytest.fixture
def read(network, tmp_path):
    def point_map(*rows):
        (tmp_path / "points.csv").write_text("\n".join(["device,quantity,address,rtu_options,on,off,field", *rows]))
        return read_point_map(tmp_path / "points.csv", network)

    return point_map


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("closed,dnp3://rtu7:20000/bi/3", "is not of the form dnp3://HOST:PORT/OUTSTATION/TYPE/INDEX"),
        ("closed,dnp3:/rtu7:20000/10/bi/3", "is not of the form"),
        ("closed,dnp://rtu7:20000/10/bi/3", "is not of the form"),
        ("closed,modbus://plc:99999/1/coil/3", "is not of the form modbus://HOST:PORT/UNIT/TABLE/ADDRESS"),
        (f"closed,{RTU}/di/3", 'has "di" in place of bi, dbi, ai, bo, ao'),
        (f"closed,{RTU}/bi/-1", "in place of a number from 0 to 65535"),
        ("closed,modbus://plc:502/256/coil/3", "in place of a number from 0 to 255"),
        (f"closed,{RTU}/bi/3?master=2", "belong in the column rtu_options"),
        (f"closed,{RTU}/bi/3,float32", "is no list such as"),
        (f"kw,{UNIT}/input/3,typ=int16", 'Did you mean "type"'),
        (f"closed,{RTU}/bi/3,poll_s=0", "poll_s: must be"),
        (f"closed,{RTU}/bi/3,control=latch", "control does not apply to closed"),
        (f"kw,{UNIT}/input/3,words=low_first", "words does not apply"),
        (f"kw,{UNIT}/input/3,function=16", "function does not apply"),
        (f"command,{UNIT}/holding/3,type=int32 function=6", "function does not apply"),
        (f"command,{UNIT}/holding/3,function=3", "function: must be"),
        (f"closed,{UNIT}/discrete/3,bytes=low_first", "bytes does not apply"),
        (f"closed,{RTU}/bi/3,tls_name=rtu", "tls_name does not apply"),
        (f"closed,dnp3s://a/1/bi/3,tls_name=b\n{TIE},lockout,dnp3s://a/2/bi/4,tls_name=c", "tls_name is c here"),
        (f"kw,{UNIT}/input/65535,type=float32", "needs two registers"),
        (f"command,{UNIT}/holding/3,bit=2", "bit does not apply"),
        (f"command,{UNIT}/coil/3,control=pulse", "can be pulsed only on"),
        (f"command,{UNIT}/holding/3,,-1,1", "must fit its type, uint16"),
        (f"command,{RTU}/bi/3", "is an output, and this is an input"),
        (f"command,{RTU}/bo/3,,0,1", "takes no on or off"),
        (f"kw,{UNIT}/discrete/3", "is a number, and this is a bit"),
        (f"closed,{UNIT}/input/3,,CLOSED,OPEN", 'must be numbers, not "CLOSED"'),
        (f"closed,{RTU}/bi/3,,,,value", "field is only for MQTT"),
        ("closed,sub/tie,poll_s=1", "does not apply to sub/tie"),
        (f"closed,{RTU}/bi/3,master=2\n{TIE},lockout,{RTU}/bi/4,master=3", "master is 3 here, and 2 on line 2"),
        (f"closed,{RTU}/bi/3\n{BREAKER},closed,DNP3://RTU7/10/BI/03", "reads the same address"),
        (f"closed,{UNIT}/coil/3\n{TIE},command,{UNIT}/coil/3", "would pass for its own result"),
    ],
)
def test_a_wrong_row_is_named(read, row, cause):
    with pytest.raises(InputError, match=r"points.csv: line \d") as error:
        read(f"{TIE},{row}")
    assert cause in str(error.value)


@pytest.mark.parametrize("speed", [1, 10, 100])
def test_a_control_has_four_seconds_of_wall_time_to_leave_at_any_speed(read, speed):
    point_map = read(f"{TIE},closed,{RTU}/bi/0,sim_speed={speed} select_s=6", f"{TIE},command,{RTU}/bo/0")
    assert _for_rtus(Settings(), point_map).least_expire_s / speed == 6 + 4


def test_options_are_read_as_people_type_them(read):
    rows = f'{TIE},kw,{UNIT}/input/0,"Type = Float32; poll_s=0,5"', f"{TIE},closed,modbus://[::1]/1/discrete/0"
    point_map = read(*rows)
    assert point_map.points[0].rtu_address.options.type == "float32"
    assert {str(rtu): one.options.poll_s for rtu, one in point_map.rtus.items()} == {
        UNIT: 0.5,
        "modbus://[::1]:502/1": 1,
    }


@pytest.mark.parametrize(
    ("extra", "module", "address"), [("dnp3", "opendnp3", f"{RTU}/bi/0"), ("modbus", "pymodbus", f"{UNIT}/coil/0")]
)
def test_a_missing_extra_is_named(gridmend, tmp_path, monkeypatch, extra, module, address):  # noqa: F811
    (tmp_path / "points.csv").write_text(f"device,quantity,address\n{TIE},closed,{address}\n")
    monkeypatch.setitem(sys.modules, module, None)
    outcome = gridmend("sim", CASE, f"--bus={extra}")
    assert (outcome.code, f'pip install ".[{extra}]"' in outcome.err) == (2, True)
    assert f'"{extra}" is not installed' in gridmend("check", CASE, "--points", tmp_path / "points.csv").out


class Link:
    """A gateway with the tie on an RTU, and the breaker on MQTT."""

    def __init__(self, read):
        rows = [f"{TIE},closed,{RTU}/dbi/0", f"{TIE},fault_flag,{RTU}/bi/0", f"{BREAKER},closed,sub/cb"]
        point_map = read(*rows, f"{TIE},open_command,{RTU}/bo/0", f"{TIE},close_command,{RTU}/bo/0")
        self.gateway, self.now_s, self.status = Gateway(point_map, "gateway-0"), 100.0, {}
        self.position, self.flag = (point.rtu_address for point in point_map.points[:2])
        self.gateway.receive("sub/cb", "1", self.now_s)
        self.report(Sample(self.position, 1), Sample(self.flag, 0))

    def step(self, *inbox):
        said = self.gateway.step(self.now_s, inbox) + self.gateway.step(self.now_s + 0.5)
        self.now_s += 1
        for message in said:
            self.status |= message.status if isinstance(message, Telemetry) else {}
        return said

    def hear(self, news):
        self.gateway.hear_rtu(news, self.now_s)
        return self.step()

    def report(self, *samples, asked_s=None):
        return self.hear(Report(self.position.rtu, samples, asked_s))

    def command(self, action, identity="c1"):
        fields = {"command_id": identity, "device": TIE, "action": action, "expires_s": self.now_s + 14}
        return outcomes(self.step(Command(**AGENT.header(self.now_s), **fields)))


def outcomes(said):
    return [message.refusal or message.outcome for message in said if isinstance(message, CommandResult)]


def test_two_bits_give_a_position_only_if_they_agree(read):
    link = Link(read)
    for bits, closed, quality in ((1, False, "good"), (0, False, "bad"), (2, True, "good"), (3, True, "bad")):
        link.report(Sample(link.position, bits))
        assert (link.status[TIE].closed, link.status[TIE].quality) == (closed, quality)


def test_each_side_goes_stale_by_itself(read):
    link = Link(read)
    link.hear(Loss(link.position.rtu, "gone"))
    assert (link.status[TIE].quality, link.status[BREAKER].quality) == ("stale", "good")
    link.report(Sample(link.position, 1))
    link.now_s += 30
    link.report()
    assert (link.status[TIE].quality, link.status[BREAKER].quality) == ("good", "stale")


def test_a_flag_that_rose_while_its_rtu_went_unheard_may_have_risen_at_any_time_since(read):
    link = Link(read)
    link.hear(Loss(link.position.rtu, "gone"))
    link.now_s += 50
    link.report(Sample(link.flag, 0, is_past=True), Sample(link.flag, 1, is_past=True), Sample(link.flag, 1))
    assert (link.status[TIE].flag_rose_s, link.status[TIE].flag_quality) == (100, "good")


def test_a_poll_is_answered_only_by_what_was_read_after_it(read):
    link = Link(read)

    def answers(said):
        return [one.status[TIE].flag_read_s for one in said if getattr(one, "request_id", None)]

    assert answers(link.step(SnapshotRequest(**AGENT.header(101), request_id="r1", devices=(TIE,)))) == []
    (refresh,) = link.gateway.take_rtu_requests()
    assert answers(link.report(Sample(link.flag, 0), asked_s=100.5)) == []
    assert answers(link.report(Sample(link.flag, 0), asked_s=refresh.asked_s)) == [101]


def test_a_command_is_one_control_however_often_it_is_repeated(read):
    link = Link(read)
    assert link.command("close") == link.command("close") == []
    (close,) = link.gateway.take_rtu_requests()
    assert outcomes(link.hear(ControlResult(close, None))) == link.command("close") == []
    assert (outcomes(link.report(Sample(link.position, 2))), link.command("close")) == (["done"], ["done"])
    link.command("open", "c2")
    (trip,) = link.gateway.take_rtu_requests()
    assert outcomes(link.hear(ControlResult(trip, "refused", "local"))) == ["local"]
    assert [(type(one), one.value) for one in (close, trip)] == [(Control, 1), (Control, 0)]
