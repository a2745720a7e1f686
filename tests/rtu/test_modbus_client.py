"""The client against pymodbus's server."""

import threading

import pytest
from pymodbus.constants import ExcCodes

from gridmend.bus.rtu.exchange import Alarm, Loss
from gridmend.runtime.ports import free_ports
from tests.bus.lab import until
from tests.rtu.conftest import Agent
from tests.rtu.peers import ModbusServer, Proxy

MINUS_ONE_AND_A_HALF = 0xBFC0, 0x0000  # in IEEE 754


def at(peer, point, unit=1):
    return f"modbus://127.0.0.1:{peer.port}/{unit}/{point}"


@pytest.fixture
def server(own):
    return own(ModbusServer())


def test_each_type_is_read_and_near_points_share_a_request(server, own):
    server.bits = {0: True, 17: True}
    server.registers = dict(enumerate([0xFFFE, 0x0001, *MINUS_ONE_AND_A_HALF, 0xBFC0, 0x7FC0, 0]))
    expected = {
        "coil/0": 1, "coil/1": 0, "discrete/17": 1, "holding/0": 65534, "input/0 type=int16": -2,
        "input/0 bit=0": 0, "input/0 bit=15": 1, "input/0 type=uint32": 0xFFFE0001, "input/0 type=int32": -131071,
        "input/0 type=uint32 words=low_first": 0x0001FFFE, "input/2 type=float32": -1.5,
        "input/3 type=float32 words=low_first": -1.5, "input/5 type=float32": "it is not a number",
        "input/0 type=int16 bytes=low_first": -257, "input/1 bit=8 bytes=low_first": 1,
        "input/0 type=uint32 bytes=low_first": 0xFEFF0100,
        "input/0 type=uint32 words=low_first bytes=low_first": 0x0100FEFF,
    }  # fmt: skip
    agent = own(Agent([at(server, point) for point in expected], poll_s=20))
    agent.sees(1)
    assert {point: agent.state(number) for number, point in enumerate(expected)} == expected
    assert sorted(function for function, _ in server.reads) == [1, 2, 3, 4]


def test_no_request_is_longer_than_the_protocol_allows(server, own):
    server.registers = {address: address for address in range(300)}
    agent = own(Agent([at(server, f"input/{address} type=uint32") for address in range(0, 300, 2)], poll_s=20))
    agent.sees(298 * 65536 + 299, 149)
    assert server.reads == [(4, 0), (4, 124), (4, 248)]


@pytest.mark.parametrize("code", [1, 2, 3, 4, 6, 11])
def test_an_address_that_the_server_lacks_is_named_and_spoils_no_other(server, own, code):
    server.registers, server.lacking = {0: 5, 4: 6}, ExcCodes(code)
    agent = own(Agent([at(server, f"input/{address}") for address in (0, 2, 4)]))
    agent.sees(f"Modbus exception {code}, ", 1)
    assert (agent.state(0), agent.state(2)) == (5, 6)


def test_a_server_that_was_busy_is_read_in_one_request_again(server, own):
    server.lacking = ExcCodes.DEVICE_BUSY
    agent = own(Agent([at(server, f"input/{address}") for address in range(4)], poll_s=20))
    agent.sees("busy")
    server.registers, server.reads = dict.fromkeys(range(4), 7), []
    assert ([sample.value for sample in agent.refresh().samples], server.reads) == ([7] * 4, [(4, 0)])


def test_a_unit_that_its_gateway_cannot_reach_is_lost_after_two_requests(server, own):
    server.lacking = ExcCodes.GATEWAY_NO_RESPONSE
    agent = own(Agent([at(server, f"input/{address}") for address in range(8)], poll_s=20))
    agent.sees("is not reached")
    assert (type(agent.news[-1]), len(server.reads)) == (Loss, 2)


def test_a_server_that_closes_an_idle_connection_loses_no_point_and_no_control(server, own):
    server.registers, proxy = {0: 5}, own(Proxy(server.port))
    agent = own(Agent([at(proxy, "input/0")], poll_s=20))
    agent.sees(5)
    before = len(agent.news)
    proxy.cut()
    assert agent.refresh().samples[0].value == 5
    proxy.cut()
    assert agent.operate(at(proxy, "coil/3")).outcome == "accepted"
    assert (len(server.operated), [news for news in agent.news[before:] if isinstance(news, Loss)]) == (1, [])


def test_a_time_out_is_bad_quality_for_that_unit_alone(server, own):
    server.registers, proxy = {0: 5}, own(Proxy(server.port))
    nobody = f"modbus://127.0.0.1:{free_ports()}/1/input/0"
    agent = own(Agent([at(server, "input/0"), at(proxy, "input/0"), nobody, at(server, "input/0", unit=2)]))
    agent.sees(5, 1)
    agent.sees("refused", 2)
    proxy.hold()
    agent.sees("no answer", 1)
    server.registers[0] = 6
    agent.sees(6)
    losses = [news for news in agent.news if isinstance(news, Loss) and "starting" not in news.why]
    assert ({loss.quality for loss in losses}, agent.inputs[0].rtu in {loss.rtu for loss in losses}) == ({"bad"}, False)
    assert isinstance(agent.state(3), str)
    proxy.release()
    agent.sees(6, 1)


def test_each_type_is_written(server, own):
    agent = own(Agent([at(server, "discrete/0")]))
    agent.sees(0)
    writes = [
        ("coil/3", 1),
        ("coil/3", 0),
        ("holding/4 type=int16", -2),
        ("holding/6 type=float32 words=low_first", -1.5),
    ]
    assert {agent.operate(at(server, output), value).outcome for output, value in writes} == {"accepted"}
    assert [write for _, write in server.operated] == [(3, 1), (3, 0), (4, 0xFFFE), (6, *MINUS_ONE_AND_A_HALF[::-1])]


def test_a_register_is_written_with_function_16_and_swapped_bytes_if_the_map_says_so(server, own):
    agent = own(Agent([at(server, "discrete/0")]))
    agent.sees(0)
    for options in ("", "function=16", "bytes=low_first"):
        agent.operate(at(server, f"holding/4 {options}"), 0x0102)
    assert (server.write_functions, [write[1] for _, write in server.operated]) == (
        [6, 16, 6],
        [0x0102, 0x0102, 0x0201],
    )


@pytest.mark.parametrize("exception", [ExcCodes.ILLEGAL_FUNCTION, ExcCodes.DEVICE_BUSY])
def test_a_pulsed_coil_that_cannot_be_read_is_reset(server, own, exception):
    server.unreadable = exception
    agent = own(Agent([at(server, "discrete/0")]))
    agent.sees(0)
    agent.operate(at(server, "coil/3 pulse_ms=50"), quantity="close_command")
    until(lambda: len(server.operated) == 2)
    assert [write for _, write in server.operated] == [(3, 1), (3, 0)]


def test_a_reset_that_meets_busy_raises_an_alarm_and_is_tried_until_it_succeeds(server, own):
    def alarms():
        return [news.text for news in agent.news if isinstance(news, Alarm)]

    agent = own(Agent([at(server, "discrete/0")]))
    agent.sees(0)
    server.on_operate = lambda _, values: setattr(server, "exception", ExcCodes.DEVICE_BUSY if values[0] else None)
    agent.operate(at(server, "coil/3 pulse_ms=50"), quantity="close_command")
    assert "/1/coil/3 may still be on" in until(alarms)[0]
    assert agent.operate(at(server, "coil/3 pulse_ms=50"), quantity="close_command").outcome == "refused"
    server.exception = None
    until(lambda: alarms()[1:] == [""], "the end of the alarm")
    assert [write for _, write in server.operated] == [(3, 1), (3, 0)]


def test_a_pulse_begins_and_ends_with_the_coil_off(server, own):
    server.bits[3] = True
    agent = own(Agent([at(server, "discrete/0")]))
    agent.sees(0)
    agent.operate(at(server, "coil/3 pulse_ms=100"), quantity="close_command")
    until(lambda: len(server.operated) == 3)
    assert [write for _, write in server.operated] == [(3, 0), (3, 1), (3, 0)]


def test_a_pulse_that_an_earlier_agent_left_on_is_ended_once_this_one_may_write(server, own):
    server.bits[3] = True
    coils = [at(server, "coil/3 pulse_ms=50"), at(server, "coil/4 pulse_ms=50")]
    agent = own(Agent([at(server, "discrete/0")], may_write=False, pulsed=coils))
    agent.refresh()
    agent.refresh()
    assert server.operated == []
    agent.clients.allow("", may_write=True)
    until(lambda: server.operated)
    assert [write for _, write in server.operated] == [(3, 0)]


@pytest.mark.parametrize("ends", [True, False])
def test_an_agent_that_lets_go_during_a_pulse_leaves_the_coil_off(server, own, ends):
    agent = own(Agent([at(server, "discrete/0")]))
    agent.sees(0)
    agent.operate(at(server, "coil/3 pulse_ms=60000"), quantity="close_command")
    if ends:
        agent.close()
    else:
        agent.clients.allow("another agent is in charge", may_write=False)
        agent.sees("another agent")
    assert [write for _, write in server.operated] == [(3, 1), (3, 0)]


def test_a_pulse_is_ended_though_the_link_was_lost_during_it(server, own):
    proxy = own(Proxy(server.port))
    agent = own(Agent([at(proxy, "discrete/0 poll_s=3")]))
    agent.sees(0)
    agent.operate(at(proxy, "coil/3 pulse_ms=60000"), quantity="close_command")
    proxy.hold()
    agent.sees("no answer")
    proxy.release()
    agent.close()
    assert [write for _, write in server.operated] == [(3, 1), (3, 0)]


def test_a_coil_that_is_left_on_is_named(server, own, caplog):
    proxy = own(Proxy(server.port))
    agent = own(Agent([at(proxy, "discrete/0")]))
    agent.sees(0)
    agent.operate(at(proxy, "coil/3 pulse_ms=60000"), quantity="close_command")
    proxy.close()
    agent.close()
    assert "/1/coil/3 may still be on" in caplog.text


def test_an_agent_that_ends_just_before_a_write_does_not_make_it(server, own):
    proxy = own(Proxy(server.port))
    agent = own(Agent([at(proxy, "discrete/0")]))
    agent.sees(0)
    proxy.hold(lambda is_masters, data: is_masters and data[7] == 1)  # the read of the coil
    agent.send(at(proxy, "coil/3 pulse_ms=60000"), quantity="close_command")
    until(lambda: proxy.is_holding)
    threading.Timer(0.2, proxy.release).start()
    agent.close()
    assert ((1, 3) in server.reads, server.operated) == (True, [])


def test_a_refusal_is_named_and_shadow_mode_writes_nothing(server, own):
    agent = own(Agent([at(server, "discrete/0")]))
    agent.sees(0)
    server.exception = ExcCodes.DEVICE_BUSY
    result = agent.operate(at(server, "coil/3"))
    assert (result.refusal, "/1/coil/3 answers Modbus exception 6" in result.text) == ("busy", True)
    server.exception = None
    agent.clients.allow("", may_write=False)
    assert (agent.operate(at(server, "coil/3")).outcome, server.operated) == ("refused", [])
