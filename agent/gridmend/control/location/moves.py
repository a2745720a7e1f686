"""From the unread events to the moves that they show, once protection has finished.

A switch that opens and soon closes again has made a shot, and no move. So however many shots a recloser makes, what is
left of its sequence is one opening, or nothing.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from gridmend.control.location.signs import FaultSigns
from gridmend.control.memory.devices import Shot
from gridmend.control.memory.events import Event
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.settings import Settings
from gridmend.control.states.devices import DeviceStates
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.sequence import SAME_TIME_S, SequenceOfEvents
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.device_kinds import SOURCE, SWITCH
from gridmend.grid.topology import devices_before, feeder_heads

SLOWEST_SHOT_S = 10.0  # a recloser that opens again so soon after it closed has met the same fault

Cause: TypeAlias = Literal["command", "protection", "bus lockout", "unasked"]


@dataclass(frozen=True)
class Move:
    event: Event
    cause: Cause = "unasked"
    # Of an opening:
    shot_before: Shot | None = None  # its own last shot, if this is the next
    upstream_shot: Shot | None = None  # that of a recloser before it, in whose dead time it opened
    lockout: bool | None = None  # None if it has no lockout point that can be believed
    shares_a_gap: bool = False  # with the shots for another fault, so that a flag may be of either

    @property
    def device(self) -> str:
        return self.event.device

    @property
    def began(self) -> Event:
        """The first opening for the same fault."""
        shot = self.shot_before or self.upstream_shot
        return shot.began if shot else self.event

    def is_within(self, shot: Shot | None) -> bool:
        """Whether it surely came in that shot's dead time, as a sectionalizer's opening does."""
        return shot is not None and shot.opened.at_s <= self.event.at_s <= self.event.latest_s <= shot.closed.at_s


@dataclass(frozen=True)
class Episode:
    """All that has happened since the field was last at rest."""

    moves: list[Move]  # in order
    shots: list[Shot]


class Moves:
    def __init__(
        self,
        recorder: Recorder,
        settings: Settings,
        memory: Memory,
        link: FieldLink,
        points: Points,
        events: SequenceOfEvents,
        estimate: StateEstimate,
        devices: DeviceStates,
        signs: FaultSigns,
    ) -> None:
        self._recorder, self._reclose_s, self._memory, self._link = recorder, settings.reclose_s, memory, link
        self._points, self._events, self._estimate, self._network = points, events, estimate, estimate.network
        self._devices, self._signs = devices, signs
        self._heads = frozenset(feeder_heads(self._network))
        self._polled_s = -math.inf  # for the openings heard up to then
        self._answers: int | None = None  # how many polls had been answered when the episode began

    def episode(self, unread: list[Event]) -> Episode | None:
        """None while the points of one event may still be coming, or a recloser may yet close again."""
        by_device: defaultdict[str, list[Event]] = defaultdict(list)
        for event in (event for event in unread if event.point == "position"):
            by_device[event.device].append(event)
        episode = Episode([], [])
        for events in by_device.values():
            self._fold(events, episode)
        moves = [self._with_cause(move, episode) for move in episode.moves]
        if self._must_wait(Episode(moves, episode.shots), unread):
            return None
        self._answers = None
        return Episode(self._in_order(moves if episode.shots else self._without_a_bounce(moves)), episode.shots)

    def _without_a_bounce(self, moves: list[Move]) -> list[Move]:
        """An open switch has read closed for an instant, and nothing else has happened. So it has not moved."""
        others = [move for move in moves if move.cause != "command"]
        if len(others) != 2 or others[0].device != others[1].device or others[1].cause != "unasked":
            return moves
        closed, opened = others[0].event, others[1].event
        is_brief = closed.value is True and opened.seconds_since(closed) <= self._link.together_s
        is_bounce = (
            is_brief and self._network.kinds[closed.device] is SWITCH and not self._signs.at(closed.device, closed.at_s)
        )
        return [move for move in moves if move.cause == "command"] if is_bounce else moves

    def _fold(self, events: list[Event], episode: Episode) -> None:
        """One device's changes of position, as shots and moves."""
        device = events[0].device
        moves, shot = list[Move](), self._devices.last_shot(device)
        for event in events:
            last = moves[-1] if moves else None
            if self._follows_the_command(event) and all(move.cause != "command" for move in moves):
                moves.append(Move(event, "command"))
            elif last and last.cause != "command" and self._is_reclose(last.event, event):
                episode.shots.append(shot := Shot(began=moves.pop().began, opened=last.event, closed=event))
            else:
                is_next_shot = shot and not last and event.seconds_since(shot.closed) <= SLOWEST_SHOT_S
                moves.append(Move(event, shot_before=shot if is_next_shot else None))
        episode.moves.extend(moves)

    def _is_reclose(self, opened: Event, closed: Event) -> bool:
        is_switch = self._network.kinds[closed.device] is SWITCH
        return is_switch and bool(closed.value) and closed.seconds_since(opened) <= self._reclose_s

    def _follows_the_command(self, event: Event) -> bool:
        sent, device = self._memory.sent, event.device
        if sent is None or sent.moved_s is not None or sent.command.device != device:
            return False
        may_have_tripped = not event.value and self._network.can_trip(device) and self._signs.at(device, event.at_s)
        wanted = self._network.kinds[device].position_after(sent.command.action, sent.command.value)
        return event.value == wanted and not may_have_tripped

    def _with_cause(self, move: Move, episode: Episode) -> Move:
        device, kind = move.device, self._network.kinds[move.device]
        if move.cause == "command" or move.event.value is not False or kind.has_local_control:
            return move
        is_last = move.event is self._events.of(device, "position")[-1]
        move = replace(move, lockout=self._signs.lockout(move.event) if is_last else False)
        if kind is not SWITCH:
            return replace(move, cause="protection") if move.lockout or kind is SOURCE else move
        upstream = devices_before(self._network, self._estimate.state.supply, device)
        shots = (shot for shot in episode.shots if shot.opened.device in upstream and self._is_near(shot, move.event))
        move = replace(move, upstream_shot=max(shots, key=move.is_within, default=None))
        others = (shot for shot in episode.shots if shot.began is not move.began and shot.began.in_a_gap)
        path = self._signs.on_the_way(device)
        move = replace(move, shares_a_gap=move.began.in_a_gap and any(shot.opened.device in path for shot in others))
        openings = [other for other in episode.moves if other.device in upstream and other.event.value is False]
        if source := next((other for other in openings if self._opens_with_the_bus(move, other, upstream)), None):
            return replace(move, cause="bus lockout") if self._is_a_bus_lockout(move, source) else move
        # An RTU that loses its supply may read open too, but then its own flag reads down.
        is_flagged = self._signs.at if openings or move.upstream_shot else self._signs.at_or_behind
        is_on_a_fault = self._points.status[device].reclosing or is_flagged(device, self._signs.began_s(move.began))
        may_trip = self._network.can_trip(device) or move.upstream_shot  # it may be a sectionalizer
        is_protection = move.lockout or (is_last and may_trip and is_on_a_fault)
        is_cut_off = any(move.event.at_s > other.event.at_s + SAME_TIME_S for other in openings)
        return replace(move, cause="protection") if is_protection and not is_cut_off else move

    def _is_near(self, shot: Shot, opening: Event) -> bool:
        """Two RTUs are not polled at the same instant, so it may seem to come a little outside the dead time."""
        return shot.opened.at_s - self._link.together_s <= opening.at_s <= shot.closed.latest_s + self._link.together_s

    def _opens_with_the_bus(self, breaker: Move, source: Move, upstream: Collection[str]) -> bool:
        """A breaker of the substation has opened as its supply failed, with no fault current."""
        network = self._network
        if network.kinds[source.device] is not SOURCE or not network.can_trip(breaker.device):
            return False
        is_together = abs(breaker.event.at_s - source.event.at_s) <= self._link.together_s
        is_flagged = self._signs.at_or_behind(breaker.device, breaker.event.at_s)
        return is_together and self._heads.isdisjoint(upstream) and not is_flagged

    def _is_a_bus_lockout(self, breaker: Move, source: Move) -> bool:
        """Where the substation has no lockout point, only the timing tells that from an operator."""
        if (lockout := self._points.status[source.device].lockout) is not None:
            return lockout
        apart_s = abs(breaker.event.at_s - source.event.at_s)
        return bool(breaker.lockout) and apart_s <= SAME_TIME_S and not breaker.event.in_a_gap

    def _must_wait(self, episode: Episode, unread: list[Event]) -> bool:
        moves = episode.moves
        commanded = [move.event for move in moves if move.cause == "command"]
        moved = [event for event in unread if event.point == "position" and not any(event is one for one in commanded)]
        heard_s = [
            event.heard_s for event in (*moved, *(one for one in unread if one.point == "lockout" and one.value))
        ]
        if not heard_s:
            return False
        self._answers = self._link.answers if self._answers is None else self._answers
        self._ask_again(episode, unread)
        settle_s = self._link.settle_s
        latest_s = min(heard_s) + max(self._reclose_s, settle_s)  # a loose contact must not hold the agent for ever
        waits_s = [min(latest_s, max(heard_s) + settle_s), *self._dead_times_end_s(moves)]
        if device := self._unseen_close(moves, min(heard_s)):
            self._link.refresh(device)
            waits_s.append(min(latest_s, self._link.retry_s))
        return not self._recorder.is_due(max(waits_s))

    def _dead_times_end_s(self, moves: list[Move]) -> Iterator[float]:
        """For each switch that has opened on a fault and may close again by itself, when it no longer will."""
        for move in moves:
            device, point = move.device, self._points.status[move.device]
            if move.cause != "protection" or move.lockout or self._network.kinds[device] is not SWITCH:
                continue
            shot = None if move.shot_before else move.upstream_shot
            is_a_sectionalizer = shot and move.is_within(shot) and shot.opened.at_s < move.event.at_s
            if (is_a_sectionalizer and not point.reclosing) or (point.reclosing is False and move.lockout is False):
                continue
            if self._devices.state(device) != "reclosing":
                self._devices.change(device, "it opens on a fault")
                text = f"{device} has opened on a fault. Waiting for it to reclose or lock out."
                self._recorder.notice("trip", text, device)
            yield move.event.heard_s + self._reclose_s

    def _ask_again(self, episode: Episode, unread: list[Event]) -> None:
        """A move may be an old message that has come twice. Or a trip's position, lockout or flags were lost."""
        doubtful = [move.event for move in episode.moves if move.cause != "command" and not move.lockout]
        lockouts = (event for event in unread if event.point == "lockout" and event.value)
        doubtful += (event for event in lockouts if self._points.status[event.device].closed)
        doubtful += (shot.closed for shot in episode.shots if not self._network.can_trip(shot.closed.device))
        devices = [event.device for event in doubtful if event.heard_s > self._polled_s]
        if (switches := [name for name in devices if name in self._network.switches]) and not self._link.simulated:
            self._link.poll(switches)
            self._polled_s = self._recorder.now_s

    def _unseen_close(self, moves: list[Move], since_s: float) -> str | None:
        """A close in flight may have caused a trip without reporting. The fault is located once it has been polled."""
        sent, link, causes = self._memory.sent, self._link, {move.cause for move in moves}
        if sent is None or sent.moved_s is not None or sent.command.action not in ("close", "start"):
            return None
        is_polled = link.answers > (self._answers or 0) and link.answered_s >= since_s
        return None if is_polled or "command" in causes or "protection" not in causes else sent.command.device

    def _in_order(self, moves: list[Move]) -> list[Move]:
        """By time, but one device's as they came. Where the times do not tell, a fault is given the widest area."""
        is_timed = not any(move.event.in_a_gap for move in moves)
        keys: list[tuple[float, int]] = []
        for number, move in enumerate(moves):
            at_s = move.event.at_s if is_timed else 0.0
            if move.event.value is True:  # a gateway may time the agent's close later than the trip that it caused
                key = (-math.inf if move.cause == "command" else at_s), 0
            elif move.cause == "protection":
                key = at_s, 1
            else:  # an RTU that goes blank with its feeder may be heard before the trip is
                key = at_s + self._link.together_s * (move.cause != "command"), 2
            keys.append(max(key, keys[-1]) if number and moves[number - 1].device == move.device else key)
        return [moves[number] for number in sorted(range(len(moves)), key=keys.__getitem__)]
