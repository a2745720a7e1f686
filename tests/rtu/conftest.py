import time
from contextlib import ExitStack, closing

import pytest

from gridmend.bus.rtu.address import RtuOptions, read_address
from gridmend.bus.rtu.clients import Clients
from gridmend.bus.rtu.exchange import Control, ControlResult, Loss, PolledRtu, Refresh, Report
from tests.bus.lab import lab, until  # noqa: F401

QUICK = {"poll_s": 0.05, "timeout_s": 0.5}


def address(text, quantity="closed"):
    """From such as "modbus://127.0.0.1:502/1/input/7 type=int16"."""
    place, _, options = text.partition(" ")
    return read_address(place, options, quantity, "test")[0]


class Agent:
    """The agent's clients, and all that they have told."""

    def __init__(self, inputs, may_write=True, pulsed=(), **options):
        self.inputs, self.news = [address(text) for text in inputs], []
        outputs = tuple(address(text, "close_command") for text in pulsed)
        rtus = {
            rtu: PolledRtu(
                rtu, RtuOptions(**QUICK | options), tuple(one for one in self.inputs if one.rtu == rtu), outputs
            )
            for rtu in dict.fromkeys(one.rtu for one in self.inputs)
        }
        self.clients = Clients(rtus, self.news.append)
        self.clients.allow("", may_write)

    def close(self):
        self.clients.close()

    def samples(self, number=0):
        reports = [news for news in self.news if isinstance(news, Report)]
        return [sample for report in reports for sample in report.samples if sample.address == self.inputs[number]]

    def state(self, number=0):
        """The last value of an input, or else why it has none."""
        for news in reversed(self.news):
            if isinstance(news, Loss) and news.rtu == self.inputs[number].rtu:
                return news.why
            for sample in reversed(news.samples) if isinstance(news, Report) else ():
                if sample.address == self.inputs[number]:
                    return sample.trouble or sample.value
        return None

    def sees(self, expected, number=0):
        def has_come():
            state = self.state(number)
            return expected in str(state) if isinstance(expected, str) else state == pytest.approx(expected)

        deadline = time.monotonic() + 8
        until(lambda: has_come() or time.monotonic() > deadline)
        assert has_come(), self.state(number)

    def refresh(self, number=0):
        """Waits for the answer."""
        self.clients.refresh(request := Refresh(self.inputs[number].rtu, time.monotonic()))
        return until(lambda: [news for news in self.news if getattr(news, "asked_s", None) == request.asked_s])[0]

    def send(self, output, value=1, expire_s=30.0, quantity="command"):
        control = Control(address(output, quantity), value, time.monotonic() + expire_s)
        self.clients.operate(control, control.expires_s)
        return control

    def result(self, control):
        (result,) = until(
            lambda: [one for one in self.news if isinstance(one, ControlResult) and one.control is control]
        )
        return result

    def operate(self, *arguments, **options):
        return self.result(self.send(*arguments, **options))


@pytest.fixture
def own():
    """Closes what it is given at the end of the test."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))
