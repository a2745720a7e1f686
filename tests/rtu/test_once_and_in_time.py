"""A control is carried out at most once, and never after it has expired, through a proxy that stalls and cuts."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.bus.lab import until
from tests.rtu.conftest import Agent
from tests.rtu.peers import ModbusServer, Outstation, Proxy, dnp3_function

SELECT_S = 1.0
KINDS = ("select", "direct", "modbus")
OPERATE, DIRECT_OPERATE, WRITE_COIL = 4, 5, 5


class Link:
    """An agent, a proxy and an RTU. The long time-out leaves it to the expiry to stop a control."""

    def __init__(self, own, kind, timeout_s=2.0):
        self.kind = kind
        if kind == "modbus":
            self.rtu = own(ModbusServer())
            self.rtu.bits[0] = True
        else:
            self.rtu = own(Outstation(select_timeout=SELECT_S))
            self.rtu.set(0, True)
        self.proxy = own(Proxy(self.rtu.port))
        self._root = f"{'modbus' if kind == 'modbus' else 'dnp3'}://127.0.0.1:{self.proxy.port}/{self.rtu.unit}"
        selecting = {} if kind == "modbus" else {"select_s": SELECT_S}
        position = f"{self._root}/{'discrete' if kind == 'modbus' else 'bi'}/0"
        self.agent = own(Agent([position], timeout_s=timeout_s, **selecting))
        self.in_flight_s = SELECT_S if kind == "select" else timeout_s
        self.agent.sees(1)

    def send(self, window_s, index=1):
        output = f"coil/{index}" if self.kind == "modbus" else f"bo/{index} operate={self.kind}"
        return self.agent.send(f"{self._root}/{output}", expire_s=self.in_flight_s + window_s)

    def is_the_operate(self, is_masters, data):
        return is_masters and (
            data[7] == WRITE_COIL if self.kind == "modbus" else dnp3_function(data) in (OPERATE, DIRECT_OPERATE)
        )

    def recover(self):
        """Afterwards nothing is left on its way."""
        self.proxy.release()
        time.sleep(0.3)
        self.agent.sees(1)
        self.agent.refresh()


def sleep_until(at):
    time.sleep(max(0, at - time.monotonic()))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("behind_a_poll", [True, False])
def test_a_control_that_waits_on_a_stalled_link_is_never_sent(own, kind, behind_a_poll):
    link = Link(own, kind)
    link.proxy.hold()
    until(lambda: link.proxy.is_holding or not behind_a_poll)
    control = link.send(window_s=0.3)
    sleep_until(control.expires_s - link.in_flight_s + 0.3)
    link.recover()
    assert (link.agent.result(control).refusal, link.rtu.operated) == ("expired", [])


def test_a_select_that_is_answered_late_is_not_followed_by_an_operate(own):
    link = Link(own, "select", timeout_s=5)
    link.proxy.hold(lambda is_masters, _: not is_masters and link.rtu.selected)
    control = link.send(window_s=0.6)
    assert link.agent.result(control).refusal == "expired"
    link.recover()
    assert (len(link.rtu.selected), link.rtu.operated) == (1, [])


def test_a_select_is_not_followed_by_an_operate_once_the_agent_may_not_write(own):
    link = Link(own, "select", timeout_s=5)
    link.proxy.hold(lambda is_masters, _: not is_masters and link.rtu.selected)
    control = link.send(window_s=20)
    until(lambda: link.proxy.is_holding)
    link.agent.clients.allow("", may_write=False)
    time.sleep(0.3)
    link.recover()
    assert (link.agent.result(control).outcome, len(link.rtu.selected), link.rtu.operated) == ("refused", 1, [])


def test_an_operate_that_the_network_holds_past_the_expiry_finds_its_select_lapsed(own):
    link = Link(own, "select")
    link.proxy.hold(link.is_the_operate)
    control = link.send(window_s=0.6)
    sleep_until(control.expires_s)
    link.recover()
    assert any(link.is_the_operate(*passed) for passed in link.proxy.passed)
    assert (link.agent.result(control).outcome, link.rtu.operated) == (None, [])


@pytest.mark.parametrize("kind", KINDS)
def test_a_control_whose_answer_is_lost_is_not_sent_again(own, kind):
    link = Link(own, kind)
    link.proxy.hold(lambda is_masters, _: not is_masters and link.rtu.operated)
    control = link.send(window_s=20)
    until(lambda: link.proxy.is_holding)
    link.proxy.cut()
    link.recover()
    assert (link.agent.result(control).outcome, len(link.rtu.operated)) == (None, 1)


def test_random_stalls_and_cuts(own):
    def storm(seed):
        link, draw, controls = links[seed], random.Random(seed), {}
        for index in range(4):
            count = iter(range(draw.randrange(6), -100, -1))
            link.proxy.hold(lambda *_, count=count: next(count) <= 0)
            controls[index] = link.send(window_s=draw.uniform(0.2, 0.8), index=index)
            time.sleep(draw.choice([0.02, 0.3, 0.9, 1.9]))
            if draw.random() < 0.3:
                link.proxy.cut()
            link.recover()
        done = [(control.index, at) for at, control in link.rtu.operated]
        assert all(at <= controls[index].expires_s for index, at in done)
        assert len(dict(done)) == len(done)
        outcomes = {index: link.agent.result(control).outcome for index, control in controls.items()}
        assert all((index in dict(done)) == (outcome == "accepted") for index, outcome in outcomes.items() if outcome)
        return set(outcomes.values())

    links = [Link(own, "select", timeout_s=1.5) for _ in range(8)]
    with ThreadPoolExecutor(len(links)) as pool:
        assert set().union(*pool.map(storm, range(len(links)))) >= {"accepted", "refused"}
