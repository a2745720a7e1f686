"""Builds an agent from its files."""

import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from gridmend.bus.mqtt.client import new_session
from gridmend.bus.pointmap.gateway import Gateway
from gridmend.bus.pointmap.point_map import PointMap, read_point_map
from gridmend.bus.rtu.extras import require_extra
from gridmend.control.controller import Controller
from gridmend.control.journal.store import Journal, Retention
from gridmend.control.settings import Settings
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.survey.doubts import about_settings_and_shapes
from gridmend.planning.planner import Planner
from gridmend.service.agent import Agent
from gridmend.service.station import Station

TO_SEND_S = 4.0  # for a control to wait its turn and be selected. It is wall time, however fast a simulator runs
TO_ACT_S = 0.25  # what it usually takes

log = logging.getLogger(__name__)


@contextmanager
def assemble(
    case: Path, settings: Settings, journal_path: Path | None, retention: Retention, points: Path | None
) -> Iterator[Agent]:
    power_flow, session = PowerFlow.load(case), new_session()
    point_map = read_point_map(points, power_flow.network) if points else None
    if point_map:
        settings = settings.model_copy(update={"meters": point_map.meters})
    if point_map and point_map.rtus:
        settings = _for_rtus(settings, point_map)
    for warning in (*about_settings_and_shapes(power_flow.network), *(point_map.warnings if point_map else ())):
        log.warning("%s", warning)
    planner = Planner(PowerFlow(power_flow.network))  # an engine serves one thread
    with Journal.open(journal_path, retention) if journal_path else nullcontext() as journal:
        controller = Controller(power_flow, settings, session=session, journal=journal)
        gc.freeze()  # a full collection of a large model would hold up a command
        sys.setswitchinterval(0.001)  # and so would the planner's thread
        log.info("started", extra={"case": case, "journal": journal_path, "session": session})
        yield Agent(Station(controller, session, Gateway(point_map, session) if point_map else None), planner)
        log.info("stopped")


def _for_rtus(settings: Settings, point_map: PointMap) -> Settings:
    """A command must not expire while its control could still act. The map's times are on the wall clock."""
    for protocol in {rtu.protocol for rtu in point_map.rtus}:
        require_extra(protocol)
    in_flight_s, speed = point_map.in_flight_s, point_map.simulator.sim_speed or 1.0
    least_s = speed * (in_flight_s + min(settings.expire_s, TO_SEND_S))
    if least_s > settings.expire_s:
        log.info("a command expires after %g s, as an RTU may act on a control for %g s", least_s, speed * in_flight_s)
    lag_s = speed * (max(one.options.poll_s for one in point_map.rtus.values()) + TO_ACT_S)
    return settings.model_copy(update={"least_expire_s": least_s, "lag_s": lag_s})
