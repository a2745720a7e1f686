"""The status points as SCADA sees them, which is not always as they are."""

from collections.abc import Collection, Iterator
from typing import Any, TypeAlias

from gridmend.bus.messages.field import Status
from gridmend.grid.flow import Controls
from gridmend_sim.plant.equipment import Equipment
from gridmend_sim.plant.failures import Failures
from gridmend_sim.scenario import Scada

Points: TypeAlias = dict[str, Any]  # the fields of a Status


class Indications:
    def __init__(self, equipment: Equipment, failures: Failures, scada: Scada) -> None:
        self._equipment, self._failures, self._minimal = equipment, failures, scada.points == "minimal"
        self._has_direction = scada.direction
        self._sent: dict[str, Points] = {}
        self.unreported: dict[str, int] = {}  # silent devices, each with the length of the log after its command

    def read(
        self, now_s: float, controls: Controls, moving: Collection[str], asked: Collection[str] | None
    ) -> dict[str, Status]:
        """The devices whose points changed and those `asked` for, which is None for all."""
        unreachable, touched = self._failures.devices(now_s, "offline", "mute"), self._equipment.touched
        log, found = self._equipment.latches.log, dict[str, Status]()
        for name, points in self._points(now_s, controls, moving):
            wanted = asked is None or name in asked
            if name in unreachable:
                points = self._sent.get(name, points) | {"quality": "stale", "flag_quality": "stale"}
            elif name in self.unreported:
                if not wanted and all(entry.step.device != name for entry in log[self.unreported[name] :]):
                    continue
                del self.unreported[name]
            if wanted or points != self._sent.get(name) or (name in touched and name not in unreachable):
                self._sent[name] = points
                found |= dict.fromkeys(self._equipment.network.pole_names(name), Status(**points))
        touched.clear()
        return found

    def _points(self, now_s: float, controls: Controls, moving: Collection[str]) -> Iterator[tuple[str, Points]]:
        network, latches = self._equipment.network, self._equipment.latches
        state = self._equipment.physical(now_s)
        local = latches.local | self._failures.devices(now_s, "local")
        without_flag, bad_flag = (self._failures.devices(now_s, kind) for kind in ("no_flag", "bad_flag"))
        no_lockout, no_reclosing = (self._failures.devices(now_s, kind) for kind in ("no_lockout", "no_reclosing"))
        moving = {*moving} - self._failures.devices(now_s, "silent")

        def common(name: str) -> Points:
            if self._minimal:
                return {}
            return {"moving": name in moving, "local": name in local, "changed_at_s": latches.changed_at_s.get(name)}

        def blocks(name: str) -> Points:
            """Only a device that has ever had one has these points."""
            kinds = (("hot_line", latches.hot_lines), ("inhibit", latches.inhibits))
            return {point: on[name] for point, on in kinds if name in on}

        def flag(name: str) -> Points:
            stamp = {} if self._minimal else {"flag_rose_s": latches.flag_rose_s.get(name)}
            direction = {"fault_reverse": name in latches.reversed_flags} if self._has_direction else {}
            return {"fault_flag": name in latches.flags} | stamp | (direction if name in network.switches else {})

        for name in network.operable:
            points = common(name) | {"closed": name in state.closed} | blocks(name)
            if name not in no_lockout:
                points["lockout"] = name in latches.lockouts
            if not self._minimal and name not in no_reclosing:
                points["reclosing"] = name in latches.reclosing and name not in state.closed
            if name in bad_flag or name in latches.damaged:
                points |= {"fault_flag": False, "flag_quality": "bad"}
            elif name not in without_flag:
                points |= flag(name)
            yield name, points
        for name in network.load_switches:
            yield name, common(name) | {"closed": name not in state.shed}
        for name in network.generators:
            yield (
                name,
                common(name) | {"closed": name in state.started, "lockout": name in latches.lockouts} | flag(name),
            )
        if self._minimal:
            yield from ((name, blocks(name)) for name in network.sources if blocks(name))
            return
        for name in (name for name in network.commandable if name in network.relays):
            yield name, common(name) | {"group": state.groups.get(name, 1)}
        for name in network.sources:
            points = {"closed": name not in state.lost, "lockout": name in latches.lockouts}
            yield name, points | blocks(name) | {"changed_at_s": latches.changed_at_s.get(name)}
        for name in network.regulators:
            yield name, common(name) | {"tap": state.held.get(name, controls.taps[name]), "held": name in state.held}
        for name in network.capacitors:
            closed = state.forced.get(name, controls.capacitors[name])
            yield name, common(name) | {"closed": closed, "held": name in state.forced}
