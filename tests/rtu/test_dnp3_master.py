"""The master against py1815's outstation, and against yadnp3's for what that one lacks."""

import socket
import ssl
import subprocess
import time
from contextlib import suppress

import opendnp3
import pytest
from py1815.application import IIN
from py1815.control import CommandStatus

from gridmend import InputError
from gridmend.bus.rtu.exchange import Loss
from gridmend.runtime.ports import free_ports
from tests.bus.lab import program, until
from tests.rtu.conftest import Agent
from tests.rtu.peers import ONLINE, Outstation, Proxy, dnp3_function

SELDOM = {"poll_s": 20, "integrity_s": 3600}
WRITE = 2
# In IEEE 1815, these are IIN1.5, IIN1.6 and IIN2.5.
INDICATIONS = {"LOCAL_CONTROL": IIN(first=0x20), "DEVICE_TROUBLE": IIN(first=0x40), "CONFIG_CORRUPT": IIN(second=0x20)}


def at(peer, point, unit=10):
    return f"dnp3://localhost:{peer.port}/{unit}/{point}"


@pytest.fixture
def start(own):
    """An outstation with a binary input that is on, and an agent that has read it."""

    def both(agent=None, **session):
        outstation = own(Outstation(**session))
        outstation.set(0, True, event=False)
        outstation.set(3, -12.5, event=False)
        outstation.proxy = own(Proxy(outstation.port))
        master = own(Agent([at(outstation.proxy, "bi/0"), at(outstation.proxy, "ai/3")], **agent or {}))
        master.sees(1)
        return outstation, master

    return both


def test_statics_come_at_the_start_and_events_by_class_polls(start):
    outstation, agent = start({"integrity_s": 3600})
    agent.sees(-12.5, 1)
    outstation.do(lambda: [outstation.set(0, value) for value in (False, True)])
    until(lambda: len(agent.samples()) == 3)
    assert [sample.value for sample in agent.samples()] == [1, 0, 1]


def test_unsolicited_events_need_no_poll_even_after_a_restart(start):
    outstation, agent = start(SELDOM, unsolicited=True)
    agent.refresh()
    outstation.set(0, False)
    agent.sees(0)
    outstation.do(
        lambda: (outstation.set(0, True, event=False), outstation.session.restart(), outstation.server.notify())
    )
    agent.sees(1)
    assert [news.why for news in agent.news if isinstance(news, Loss)] == ["it restarted"]
    outstation.set(3, 4.0)
    agent.sees(4, 1)


@pytest.mark.parametrize(
    "how", [{"agent": {"integrity_s": 3600}}, {"agent": {"integrity_s": 0.05}}, {"agent": SELDOM, "unsolicited": True}]
)
def test_an_overflow_is_told_before_the_events_that_are_left_and_the_present_values(start, how):
    outstation, agent = start(capacity=3, **how)
    agent.refresh()
    before = len(agent.news)
    outstation.do(lambda: [outstation.set(0, False), *(outstation.set(3, float(kw)) for kw in range(5))])
    agent.sees(0)
    loss, *reports = (news for news in agent.news[before:] if isinstance(news, Loss) or news.samples)
    assert (loss.why, loss.has_lost_events) == ("it lost events", True)
    told = [(one.value, one.is_past) for report in reports for one in report.samples]
    assert told == [(2, True), (3, True), (4, True), (0, False), (4, False)]


def test_a_restart_while_the_link_was_down_is_told(start):
    outstation, agent = start()
    until(lambda: not outstation.session.restart_indication)
    agent.refresh()
    agent.clients.allow("it stands by", may_write=False)
    agent.sees("it stands by")
    outstation.do(outstation.session.restart)
    agent.clients.allow("", may_write=False)
    agent.sees(1)
    assert [news.why for news in agent.news if getattr(news, "has_lost_events", False)] == ["it restarted"]


def test_a_point_with_no_events_makes_every_poll_an_integrity_poll(start):
    outstation, agent = start({"integrity_s": 3600})
    outstation.set(0, False, event=False)
    agent.refresh()
    outstation.set(0, True, event=False)
    agent.sees(1)


def test_every_event_is_handed_on_in_order_whatever_its_timestamp(start):
    outstation, agent = start({"integrity_s": 3600})
    events = [(False, 18000), (True, 0), (False, 30), (True, -18000), (False, 0), (True, 86400)]
    outstation.do(lambda: [outstation.set(0, value, age_s=age_s) for value, age_s in events])
    until(lambda: len(agent.samples()) > len(events))
    assert [(one.value, one.is_past) for one in agent.samples()[1:]] == [(value, False) for value, _ in events]
    assert [one.age_s for one in agent.samples()] == pytest.approx([0] * (len(events) + 1), abs=5)


def test_a_replayed_event_is_followed_by_the_present_value(start):
    outstation, agent = start({"integrity_s": 3600})
    for count in (3, 5):
        outstation.set(0, False, age_s=86400, static=False)
        until(lambda count=count: len(agent.samples()) == count)
        outstation.do(lambda: outstation.events.prime_binary(0, outstation.bits[0]))
    assert [one.value for one in agent.samples()] == [1, 0, 1, 0, 1]


def age_of_an_event_that_waits(outstation, agent, behind_s):
    """It waits for a second and a half in the buffer."""
    outstation.set(0, False, age_s=behind_s)
    time.sleep(1.5)
    return agent.refresh().samples[0].age_s


@pytest.mark.parametrize("behind_s", [0, 18000])
def test_an_event_has_the_age_of_its_timestamp_by_the_outstations_clock(start, behind_s):
    outstation, agent = start(SELDOM)
    outstation.set(3, 1.0, age_s=behind_s)
    agent.refresh()
    assert 1 < age_of_an_event_that_waits(outstation, agent, behind_s) < 10


@pytest.mark.parametrize("behind_s", [0, 18000])
def test_the_first_events_of_one_poll_keep_the_time_between_them(start, behind_s):
    outstation, agent = start(SELDOM)
    time.sleep(1)
    outstation.do(
        lambda: [outstation.set(0, value, age_s=behind_s + age_s) for value, age_s in ((False, 1), (True, 0))]
    )
    agent.refresh()
    first, second = (one.age_s for one in agent.samples() if one.stamp_s)
    assert first - second == pytest.approx(1, abs=0.3)


def test_setting_an_outstations_clock_resets_its_offset(start):
    outstation, agent = start(SELDOM | {"may_write": False}, need_time=True)
    outstation.set(3, 1.0, age_s=40)
    agent.refresh()
    agent.clients.allow("", may_write=True)
    until(lambda: outstation.times)
    agent.refresh()
    assert 1 < age_of_an_event_that_waits(outstation, agent, behind_s=0) < 10


def test_events_that_wait_at_the_first_connection_are_past(own):
    outstation = own(Outstation())
    outstation.do(lambda: [outstation.set(0, value, age_s=600) for value in (True, False, True)])
    agent = own(Agent([at(outstation, "bi/0")]))
    agent.sees(1)
    assert [(one.value, one.is_past) for one in agent.samples()] == [(1, True), (0, True), (1, True), (1, False)]
    assert agent.samples()[0].age_s == pytest.approx(600, abs=30)


@pytest.mark.parametrize("name", ["DEVICE_TROUBLE", "CONFIG_CORRUPT"])
def test_an_outstation_in_trouble_is_not_believed_or_commanded_and_loses_no_event(start, name):
    outstation, agent = start()
    outstation.indications = INDICATIONS[name]
    agent.sees(name)
    outstation.do(lambda: [outstation.set(0, value) for value in (False, True)])
    until(lambda: not outstation.events.classes_with_events())
    assert (agent.operate(at(outstation.proxy, "bo/0")).outcome, outstation.selected) == ("refused", [])
    assert [news.quality for news in agent.news if isinstance(news, Loss)] == ["bad"]
    outstation.indications = IIN()
    agent.sees(1)
    assert [(one.value, one.is_past) for one in agent.samples()[1:]] == [(0, True), (1, True), (1, False)]


def test_an_outstation_in_local_control_is_read_and_not_commanded(start):
    outstation, agent = start()
    outstation.indications = INDICATIONS["LOCAL_CONTROL"]
    assert (agent.refresh().is_local, agent.state()) == (True, 1)
    assert (agent.operate(at(outstation.proxy, "bo/0")).refusal, outstation.selected) == ("local", [])
    outstation.indications = IIN()
    assert (agent.refresh().is_local, agent.operate(at(outstation.proxy, "bo/0")).outcome) == (False, "accepted")


def test_the_map_may_say_that_trouble_and_local_control_mean_nothing(start):
    outstation, agent = start({"device_trouble": "ignore", "local_control": "ignore"})
    outstation.indications = INDICATIONS["DEVICE_TROUBLE"] | INDICATIONS["LOCAL_CONTROL"]
    agent.refresh()
    assert agent.operate(at(outstation.proxy, "bo/0")).outcome == "accepted"


def test_an_answer_that_cannot_be_parsed_has_the_librarys_reason(start):
    outstation, agent = start({"integrity_s": 0.05})
    outstation.more_objects = bytes([99, 7, 0x00, 0, 0, 1])  # there is no group 99
    agent.sees("could not be read: Unknown object 99 / 7")


def test_events_from_while_the_link_was_down_are_marked_as_past(start):
    outstation, agent = start()
    outstation.proxy.hold()
    agent.sees("did not answer")
    outstation.proxy.cut()
    outstation.do(lambda: [outstation.set(0, value) for value in (False, True)])
    outstation.proxy.release()
    agent.sees(1)
    assert [(one.value, one.is_past) for one in agent.samples()[1:]] == [(0, True), (1, True), (1, False)]


def test_flags_are_quality(start):
    outstation, agent = start()
    for flags, word in ((0, "offline"), (0x03, "restart"), (0x05, "lost"), (0x11, "local forced"), (0x21, "chatter")):
        outstation.set(0, True, flags)
        agent.sees(word)
    outstation.set(3, 1.0, ONLINE | 0x20)
    agent.sees("over range", 1)


def test_what_is_wrong_with_an_address_is_named(own):
    first, second, nobody = own(Outstation()), own(Outstation()), free_ports()
    first.set(0, True)
    agent = own(Agent([at(first, "bi/7"), at(second, "bi/0", unit=11), f"dnp3://127.0.0.1:{nobody}/10/bi/0"]))
    agent.sees("no such point")
    agent.sees("outstation 11 did not answer master 1", 1)
    agent.sees("refused", 2)


def test_a_host_name_is_looked_up_again_until_the_outstation_is_found(own, monkeypatch):
    def name_server(name, *arguments, **options):
        if name not in names:
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return look_up(names[name], *arguments, **options)

    outstation, names, look_up = own(Outstation()), {"localhost": "127.0.0.1"}, socket.getaddrinfo
    outstation.set(0, True)
    neighbour = own(Outstation())
    neighbour.set(0, True)
    monkeypatch.setattr(socket, "getaddrinfo", name_server)
    agent = own(Agent([f"dnp3://recloser:{outstation.port}/10/bi/0", at(neighbour, "bi/0")], timeout_s=0.3))
    agent.sees("recloser cannot be looked up: no such name")
    agent.sees(1, 1)
    names["recloser"] = "127.0.0.2"  # where the outstation does not listen
    agent.sees("refused")
    names["recloser"] = "127.0.0.1"
    agent.sees(1)
    assert agent.operate(f"dnp3://recloser:{outstation.port}/10/bo/1").outcome == "accepted"


def test_outstations_that_share_a_host_and_port_get_one_connection_however_slowly_it_is_made(own):
    with socket.create_server(("127.0.0.1", 0), backlog=0) as server:
        endpoint = server.getsockname()
        with socket.create_connection(endpoint):  # it fills the backlog, so that the next must wait
            own(Agent([f"dnp3://127.0.0.1:{endpoint[1]}/{unit}/bi/0" for unit in range(10, 14)], timeout_s=10))
            time.sleep(0.5)
            server.listen(16)
            server.settimeout(3)
            accepted = []
            with suppress(TimeoutError):
                while True:
                    accepted.append(own(server.accept()[0]))
    assert len(accepted) == 2


def test_an_outstation_that_is_lost_takes_no_other_with_it_even_on_its_own_connection(own):
    first, second = own(Outstation()), own(Outstation())
    first.set(0, True)
    second.set(0, True)
    agent = own(Agent([at(first, "bi/0"), at(second, "bi/0"), at(first, "bi/0", unit=11)]))
    agent.sees(1, 1)
    second.close()
    agent.sees("connection", 1)
    agent.sees("did not answer", 2)
    first.set(0, False)
    agent.sees(0)
    assert {news.rtu for news in agent.news if isinstance(news, Loss)} == {one.rtu for one in agent.inputs[1:]}


@pytest.mark.parametrize(
    ("options", "value", "code", "selects"),
    [
        ("", 1, 0x41, 1),  # the control codes of IEEE 1815: close and pulse on
        ("", 0, 0x81, 1),  # trip and pulse on
        ("control=latch", 0, 0x04, 1),
        ("control=latch operate=direct", 1, 0x03, 0),
        ("control=pulse pulse_ms=250", 1, 0x01, 1),
    ],
)
def test_each_kind_of_control(start, options, value, code, selects):
    outstation, agent = start()
    assert agent.operate(at(outstation.proxy, f"bo/300 {options}"), value).outcome == "accepted"
    ((_, control),) = outstation.operated
    assert (control.index, control.command.control_code, len(outstation.selected)) == (300, code, selects)


def test_analog_outputs(start):
    outstation, agent = start()
    for options in ("", "type=int32", "type=float32"):
        agent.operate(at(outstation.proxy, f"ao/2 {options}"), -7, quantity="tap_command")
    assert [(one.variation, one.command.value) for _, one in outstation.operated] == [(2, -7), (1, -7), (3, -7)]


@pytest.mark.parametrize("options", ["", "operate=direct"])
def test_a_refusal_is_named(start, options):
    outstation, agent = start()
    for status, outcome in (("LOCAL", "local"), ("NOT_SUPPORTED", "invalid"), ("HARDWARE_ERROR", "failed")):
        outstation.status = CommandStatus[status]
        result = agent.operate(at(outstation.proxy, f"bo/5 {options}"))
        assert (result.refusal or result.outcome, result.text.endswith(f"/10/bo/5 answers {status}.")) == (
            outcome,
            True,
        )
    assert outstation.operated == []


@pytest.mark.parametrize("options", ["", "operate=direct"])
def test_an_outstation_with_no_controls_refuses_them(start, options):
    outstation, agent = start(control_provider=None)
    result = agent.operate(at(outstation.proxy, f"bo/5 {options}"))
    assert (result.refusal, result.text.endswith("answers OBJECT_UNKNOWN.")) == ("invalid", True)


def test_nothing_is_written_until_the_agent_may_write(start):
    outstation, agent = start({"may_write": False}, need_time=True)

    def writes():
        return sum(is_masters and dnp3_function(data) == WRITE for is_masters, data in outstation.proxy.passed)

    assert agent.operate(at(outstation.proxy, "bo/0")).outcome == "refused"
    agent.refresh()
    agent.refresh()
    assert (writes(), outstation.times, outstation.selected) == (0, [], [])
    agent.clients.allow("", may_write=True)
    assert until(lambda: outstation.times)[0] / 1e3 == pytest.approx(time.time(), abs=30)
    agent.refresh()
    assert writes() == 2  # the time, and that the restart has been seen


def test_it_lets_go_of_an_outstation_and_takes_it_up_again(start):
    _, agent = start()
    agent.clients.allow("it stands by", may_write=False)
    agent.sees("it stands by")
    agent.clients.allow("", may_write=False)
    agent.sees(1)


def test_double_bit_positions(own):
    class Controls(opendnp3.ICommandHandler):
        pass

    manager, port, kept = opendnp3.DNP3Manager(1), free_ports(), (Controls(), opendnp3.IOutstationApplication())
    config = opendnp3.OutstationStackConfig(opendnp3.DatabaseConfig(1))
    config.link.LocalAddr, config.link.RemoteAddr = 10, 3
    endpoint, mode = opendnp3.IPEndpoint("127.0.0.1", port), opendnp3.ServerAcceptMode.CloseExisting
    stack = manager.AddTCPServer("rtu", opendnp3.LogLevels.none(), mode, endpoint, None).AddOutstation(
        "rtu", *kept, config
    )
    stack.Enable()
    try:
        agent = own(Agent([f"dnp3://127.0.0.1:{port}/10/dbi/0"], master=3, integrity_s=0.05))
        agent.sees("restart")
        for name, value in (("DETERMINED_ON", 2), ("INTERMEDIATE", 0), ("DETERMINED_OFF", 1), ("INDETERMINATE", 3)):
            updates = opendnp3.UpdateBuilder()
            updates.Update(opendnp3.DoubleBitBinary(getattr(opendnp3.DoubleBit, name)), 0, opendnp3.EventMode.Detect)
            stack.Apply(updates.Build())
            agent.sees(value)
    finally:
        manager.Shutdown()


@pytest.fixture
def secured(own, tmp_path):
    """Gives an outstation whose certificate has these names, and the address of its input."""

    def issue(name, *options):
        key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-keyout", f"{name}.key")
        command = [program("openssl"), "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.crt", *options]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    def outstation_for(names, host="localhost"):
        issue("ca")
        issue("stranger")
        signing = ("-CA", "ca.crt", "-CAkey", "ca.key")
        issue("agent", *signing, "-addext", "subjectAltName=DNS:agent")
        issue("rtu", *signing, *(("-addext", f"subjectAltName={names}") if names else ()))
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "ca.crt")
        context.load_cert_chain(tmp_path / "rtu.crt", tmp_path / "rtu.key")
        context.verify_mode = ssl.CERT_REQUIRED
        outstation = own(Outstation(tls=context))
        outstation.set(0, True)
        return [f"dnp3s://{host}:{outstation.port}/10/bi/0"]

    return outstation_for


def use_files(monkeypatch, folder, ca="ca.crt", key="agent.key"):
    for name, file in (("CA", ca), ("CERT", "agent.crt"), ("KEY", key)):
        monkeypatch.setenv(f"GRIDMEND_DNP3_{name}_FILE", str(folder / file))


def test_tls_needs_a_certificate_from_the_right_authority(own, secured, tmp_path, monkeypatch):
    inputs = secured("DNS:localhost")
    with pytest.raises(InputError, match="needs GRIDMEND_DNP3_CA_FILE"):
        Agent(inputs)
    use_files(monkeypatch, tmp_path, key="rtu.key")
    with pytest.raises(InputError, match="GRIDMEND_DNP3_CERT_FILE: cannot use"):
        Agent(inputs)
    use_files(monkeypatch, tmp_path, ca="stranger.crt")
    own(Agent(inputs)).sees("certificate")
    use_files(monkeypatch, tmp_path)
    own(Agent(inputs)).sees(1)


@pytest.mark.parametrize(
    ("names", "host", "tls_name", "expected"),
    [
        ("DNS:recloser,IP:127.0.0.1", "127.0.0.1", None, 1),
        ("DNS:recloser,IP:127.0.0.1", "localhost", None, "is for recloser, 127.0.0.1, and not for localhost"),
        ("DNS:*.0.0.1", "127.0.0.1", None, "not for 127.0.0.1"),
        ("DNS:*.Grid.example", "127.0.0.1", "r7.grid.example", 1),
        ("DNS:*.example", "127.0.0.1", "r7.grid.example", "not for r7.grid.example"),
        ("DNS:recloser", "127.0.0.1", "rtu", "not for rtu"),  # the common name counts only where there is no other
        ("", "127.0.0.1", "rtu", 1),
    ],
)
def test_tls_needs_a_certificate_for_the_host(own, secured, tmp_path, monkeypatch, names, host, tls_name, expected):
    use_files(monkeypatch, tmp_path)
    own(Agent(secured(names, host), tls_name=tls_name)).sees(expected)
