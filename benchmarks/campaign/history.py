"""What truly happened in the field, move by move, on the judge's own graph."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from benchmarks.campaign.plant import Plant
from gridmend.grid.steps import Step
from gridmend_sim.field import Field

SAME_EVENT_S = 2.5  # the points of one event may come this far apart
SAME_SEQUENCE_S = 6.0  # a trip this soon after a reclose looks like that of a slow shot


@dataclass(frozen=True)
class Move:
    step: Step
    by: Literal["event", "protection", "recloser", "operator", "agent"]
    number: int  # of the entries in the field's log before it
    command_id: str | None
    before: Plant
    after: Plant
    lasting_before: Plant  # with each recloser closed that is in a dead time
    lasting_after: Plant
    sequence_s: float  # when the reclosing sequence began that this move looks like part of, or else its own time

    @property
    def gained(self) -> set[int]:
        """The sections that it energized."""
        return self.after.sections(self.after.zones - self.before.zones)

    @property
    def lost(self) -> set[int]:
        return self.after.sections(self.before.zones - self.after.zones)


def moves(field: Field) -> list[Move]:
    plant = lasting = normal = Plant(field.network)
    found: list[Move] = []
    faults: set[str] = set()
    sequences: dict[str, tuple[float, float]] = {}  # when each began, and until when a move would look like part of it
    for number, step, by, command_id in _steps(field):
        after = plant.after(step)
        lasting_after = lasting if by == "recloser" else after if lasting is plant else lasting.after(step)
        if step.action in ("fault", "repair"):
            (faults.add if step.action == "fault" else faults.discard)(step.device)
        if step.action == "repair" and field.network.fuses - lasting.on:
            fuses = _replaced_fuses(normal, lasting_after, faults)
            after, lasting_after = after.with_on(after.on | fuses), lasting_after.with_on(lasting_after.on | fuses)
        near = {step.device, *_above(lasting, step.device)} if sequences else set()
        began = (began_s for name, (began_s, until_s) in sequences.items() if name in near and step.at_s <= until_s)
        sequence_s = min(began, default=step.at_s)
        if by == "recloser":
            sequences[step.device] = (sequence_s, step.at_s + SAME_SEQUENCE_S if step.action == "close" else 1e18)
        elif step.action not in ("fault", "repair"):
            sequences.pop(step.device, None)
        found.append(Move(step, by, number, command_id, plant, after, lasting, lasting_after, sequence_s))
        plant, lasting = after, after if after.on == lasting_after.on else lasting_after
    return found


def _steps(field: Field) -> Iterator[tuple[int, Step, str, str | None]]:
    for number in range(len(field.log) + 1):
        for move in (move for move in field.recloser_moves if move.steps == number):
            yield number, Step(move.at_s, "close" if move.closed else "trip", move.device), "recloser", None
        for entry in field.log[number : number + 1]:
            yield number, entry.step, entry.by, entry.command_id


def _above(plant: Plant, switch: str) -> list[str]:
    poles = plant.network.switches[switch].poles if switch in plant.network.switches else ()
    return [name for pole in poles for zone in pole for name in plant.feeding.get(zone, ())]


def _replaced_fuses(normal: Plant, plant: Plant, faults: set[str]) -> set[str]:
    """A crew replaces each blown fuse that has no fault behind it, unless that would feed one or close a loop."""
    network, replaced = plant.network, set()
    faulted = {section for name in faults for section in faulted_sections(plant, name)}
    for fuse in sorted(network.fuses & normal.on - plant.on):
        behind = normal.sections(zone for zone, path in normal.feeding.items() if fuse in path)
        whole = plant.with_on(plant.on | {fuse})
        if faulted.isdisjoint(behind | plant.sections(whole.zones - plant.zones)) and whole.cycles <= plant.cycles:
            plant, replaced = whole, replaced | {fuse}
    return replaced


def faulted_sections(plant: Plant, branch: str) -> frozenset[int]:
    """A line that is open at both ends keeps its fault to itself."""
    is_isolated = branch in plant.network.both_ends and branch not in plant.on
    return frozenset() if is_isolated else plant.network.sections_of(branch)
