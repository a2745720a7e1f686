"""Builds an agent from its files."""

import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from gridmend.bus.mqtt.client import new_session
from gridmend.bus.pointmap.gateway import Gateway
from gridmend.bus.pointmap.point_map import read_point_map
from gridmend.control.controller import Controller
from gridmend.control.journal.store import Journal, Retention
from gridmend.control.settings import Settings
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.survey.doubts import about_settings_and_shapes
from gridmend.planning.planner import Planner
from gridmend.service.agent import Agent
from gridmend.service.station import Station

log = logging.getLogger(__name__)


@contextmanager
def assemble(
    case: Path, settings: Settings, journal_path: Path | None, retention: Retention, points: Path | None
) -> Iterator[Agent]:
    power_flow, session = PowerFlow.load(case), new_session()
    point_map = read_point_map(points, power_flow.network) if points else None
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
