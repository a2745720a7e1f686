"""The clients of all the protocols that a map uses, as one."""

import logging
from collections.abc import Mapping

from gridmend.bus.rtu.address import Rtu
from gridmend.bus.rtu.exchange import Alarm, Client, Control, ControlResult, Loss, News, PolledRtu, Refresh, Tell

log = logging.getLogger(__name__)


class Clients:
    def __init__(self, rtus: Mapping[Rtu, PolledRtu], tell: Tell) -> None:
        self._rtus, self._tell = rtus, tell
        self._allowed: tuple[str, bool] | None = None
        self._clients: dict[str, Client] = {}
        if outstations := [one for one in rtus.values() if one.rtu.protocol == "dnp3"]:
            from gridmend.bus.dnp3.master import Master

            self._clients["dnp3"] = Master(outstations, self._hear)
        if servers := [one for one in rtus.values() if one.rtu.protocol == "modbus"]:
            from gridmend.bus.modbus.client import ModbusClient

            self._clients["modbus"] = ModbusClient(servers, self._hear)

    def allow(self, why_not_connect: str, may_write: bool) -> None:
        if self._allowed != (why_not_connect, may_write):
            self._allowed = why_not_connect, may_write
            for client in self._clients.values():
                client.allow(why_not_connect, may_write)

    def refresh(self, request: Refresh) -> None:
        self._clients[request.rtu.protocol].refresh(request)

    def operate(self, control: Control, expires: float) -> None:
        """`expires` is on the clock of `time.monotonic`."""
        rtu = control.address.rtu
        self._clients[rtu.protocol].operate(control, send_by=expires - self._rtus[rtu].in_flight_s(control.address))

    def close(self) -> None:
        self.allow("the agent is ending", may_write=False)
        for client in self._clients.values():
            client.close()

    def _hear(self, news: News | Alarm) -> None:
        if isinstance(news, ControlResult) and news.outcome != "accepted":
            log.warning("%s", news.text)
        elif isinstance(news, Loss) and self._allowed and not self._allowed[0]:
            log.warning("%s: %s", news.rtu, news.why)
        elif isinstance(news, Alarm) and news.text:
            log.error("%s", news.text)
        elif isinstance(news, Alarm):
            log.info("%s is off again", news.address)
        self._tell(news)
