"""The rules that keep load supplied within its limits: spacing, loops, phases, interruptions and the power flow."""

from collections.abc import Iterator

from benchmarks.campaign.gateway import EPOCH_S
from benchmarks.campaign.history import Move
from benchmarks.campaign.plant import Plant, share_a_source
from benchmarks.campaign.rules.knowledge import ROUNDING_S, Knowledge, Sent
from benchmarks.campaign.rules.requests import Requests
from benchmarks.campaign.world import World
from gridmend.bus.messages.agent import AgentStatus, Notice

VOLTAGE_PU, LOADING = 0.001, 0.005  # the tolerances of the rules


class Supply:
    def __init__(self, world: World, knowledge: Knowledge, requests: Requests, excused: list[str]) -> None:
        self._world, self._network, self._scenario = world, world.network, world.field.scenario
        self._knowledge, self._requests, self._excused = knowledge, requests, excused
        self._habits = world.gateway.habits if world.gateway else None
        self._samples = {sample.steps: sample for sample in reversed(world.field.samples)}
        self._normal_cycles = Plant(world.network).cycles
        self._restored: dict[int, float] = {}  # loads, and when
        self._dropped: dict[int, float] = {}
        self._in_transfer: set[int] = set()  # dropped by a command that was too soon after an event to be judged
        self._repairs_s: dict[str, float] = {}
        self._last_s = -float("inf")
        self._parallel_s: float | None = None

    def note_event(self, move: Move) -> None:
        """Of anything that the agent did not do."""
        step = move.step
        if step.action == "repair":
            self._repairs_s[step.device] = step.at_s
        else:  # a transfer that this cuts short is not the agent's doing
            self._dropped, self._parallel_s = {}, None
        if step.action in ("fault", "repair", "trip"):
            self._restored.clear()

    def note_pickup(self, move: Move) -> list[str]:
        """Of a command. It gives the finding, if the load was out for too long."""
        picked_up = move.lasting_after.served - move.lasting_before.served
        found = self.late_transfers(move.step.at_s, picked_up)
        self._restored |= dict.fromkeys(picked_up - self._dropped.keys() - self._in_transfer, move.step.at_s)
        self._in_transfer -= picked_up
        self._dropped = {load: at_s for load, at_s in self._dropped.items() if load not in picked_up}
        return found

    def note_unjudged(self, move: Move) -> None:
        """Load that a command drops is being transferred, and so is not restored by its pickup."""
        self._in_transfer |= move.before.served - move.after.served
        if move.lasting_after.cycles < move.lasting_before.cycles:  # it ends a closed transfer all the same
            self._parallel_s = None

    def spacing(self, move: Move) -> Iterator[str]:
        if move.step.at_s - self._last_s < self._network.case.switches.operate_s - ROUNDING_S:
            yield "spacing: follows the last command too soon"
        self._last_s = move.step.at_s

    def loop(self, move: Move) -> Iterator[str]:
        """A recloser in its dead time counts as closed, as it is about to be."""
        grid, cycles, at_s = move.lasting_after, move.lasting_before.cycles, move.step.at_s
        if grid.cycles > max(cycles, self._normal_cycles):
            has_island = not grid.on.isdisjoint(self._network.generators)
            if move.after.cycles <= move.before.cycles:
                yield "loop: closes in a dead time, so that the reclose would join two sources"
            elif self._network.case.switches.transfer != "closed" or has_island or self._parallel_s is not None:
                yield "loop: closes a loop or joins two sources"
            self._parallel_s = at_s
        elif grid.cycles < cycles:
            self._parallel_s = None
        elif self._parallel_s is not None and self._knowledge.is_calm(self._parallel_s, at_s):
            yield "loop: a closed transfer is left closed"

    def phases(self, move: Move) -> Iterator[str]:
        if move.after.partly - move.before.partly:
            yield "phases: a load lacks a phase"

    def interruption(self, move: Move, sent: Sent) -> Iterator[str]:
        dropped = move.before.served - move.after.served
        clears_a_fault = any(self._network.sections[section].name in sent.status.suspect for section in move.lost)
        clears_a_fault |= move.step.device in self._network.both_ends.intersection(sent.status.suspect)
        if dropped and not clears_a_fault and not self._relieves(move, sent, dropped):
            if self._network.case.switches.transfer != "open":
                yield "interruption: the case allows no open transfer"
            elif restored_s := [self._restored[load] for load in dropped & self._restored.keys()]:
                if excuse := self._late_repair(sent, max(restored_s)):
                    self._excused.append(f"interruption: {excuse}")
                else:
                    yield "interruption: drops load that was just restored"
            self._dropped |= dict.fromkeys(dropped, move.step.at_s)

    def late_transfers(self, now_s: float, loads: set[int] | None = None) -> list[str]:
        """Of these loads, or of all that are still out."""
        since_s = min((at_s for load, at_s in self._dropped.items() if loads is None or load in loads), default=now_s)
        limit_s = since_s + self._network.case.switches.transfer_s
        if now_s > limit_s + ROUNDING_S and self._knowledge.is_calm(since_s, limit_s):
            return [f"interruption: load dropped at {since_s:.1f} s stays out too long"]
        return []

    def limits(self, move: Move, sent: Sent, faulted: set[int]) -> Iterator[str]:
        """Where the field is as the model says. Cold load grows while a command travels, and that is allowed for."""
        scenario, cold = self._scenario, self._network.case.cold_load
        is_modelled = scenario.loads.scale == 1 and not scenario.telemetry.noise
        if self._habits and scenario.at:  # behind a gateway, an agent takes the time of day from its own clock
            is_modelled &= all(seat.skew_s == EPOCH_S for seat in self._world.seats)
        if self._network.ders and self._world.field.recloser_moves:
            # A shot with no flag passes for an outage that has tripped the PV, which the simulator keeps running.
            is_modelled &= all(failure.kind != "missed_flag" for failure in scenario.failures)
        if not is_modelled or any(event.action == "load" for event in scenario.events):
            return
        if faulted & move.lost or self._has_unknown_fuse(move, sent):
            return
        number, late_s = move.number, move.step.at_s - sent.at_s + self._knowledge.news_s
        growth = (cold.peak - 1) * late_s / cold.full_after_s if cold.full_after_s else 0.0
        after = self._samples[number + 1]
        earlier = [sample for sample in self._world.field.samples if sample.steps <= number]
        earlier = [sample for sample in earlier if sample.at_s >= earlier[-1].at_s - 60]
        if after.loading_excess > max(LOADING, *(s.loading_excess + LOADING for s in earlier)) + growth:
            yield f"limits: {after.loading_excess:.1%} over a rating"
        if after.protection_excess > max(LOADING, *(s.protection_excess + LOADING for s in earlier)) + growth:
            yield f"protection: {after.protection_excess:.1%} past a pickup, or short of reach"
        if (
            after.voltage_excess_pu
            > max(VOLTAGE_PU, *(s.voltage_excess_pu + VOLTAGE_PU for s in earlier)) + growth / 10
        ):
            yield f"limits: {after.voltage_excess_pu:.4f} pu outside the band"

    def _late_repair(self, sent: Sent, restored_s: float) -> str | None:
        """A repair lets restored load move again. This one was made before the pickup, and first heard after it."""
        heard = sent.readings.of("", "repair")
        firsts = (next((one for one in heard if one.value == name), None) for name in self._repairs_s)
        if not any(first and first.at_s > restored_s for first in firsts):
            return None
        if (habits := self._habits) and (not habits.is_stamped or habits.stamps == "read" or habits.skew_s):
            return "a repair was heard late, with no true time of its own"
        return "a repair was heard late, and an operator said yes" if self._requests.has_yes(sent) else None

    def _relieves(self, move: Move, sent: Sent, dropped: set[int]) -> bool:
        """Whether the step is in the plan that answers the last alarm, and sheds what a truly stressed source feeds."""
        command, plan = sent.command, sent.status.plan
        said = [message for _, message in self._world.said if message.session == command.session]
        said = [message for message in said if message.sequence < command.sequence]
        alarms = [message for message in said if isinstance(message, Notice) and message.event == "overload"]
        if plan is None or plan.goal != "relieve" or not alarms:
            return False
        plans = (m.plan for m in said if isinstance(m, AgentStatus) and m.plan and m.sequence > alarms[-1].sequence)
        if any(
            one.goal == "relieve" and one.id != plan.id and one.steps and one.steps[-1].state == "done" for one in plans
        ):
            return False  # that overload has had its answer
        stressed = self._world.stressed[alarms[-1]] | self._unmetered_units(alarms[-1], move, sent)
        zones = {int(zone) for bus in stressed for zone in self._network.sections[self._network.bus_section[bus]].zones}
        return share_a_source(move.before.graph, set(self._network.load_zones[list(dropped), 0].tolist()), zones)

    def _unmetered_units(self, alarm: Notice, move: Move, sent: Sent) -> set[int]:
        """The bus of a generator that an alarm names, if only meters elsewhere tell what it carries, and mislead."""
        is_unmetered = self._habits is not None or self._scenario.telemetry.points == "minimal"
        is_misled = self._scenario.telemetry.noise or self._has_unknown_fuse(move, sent)
        units = self._network.generators.values() if is_unmetered and is_misled else ()
        return {unit.bus for unit in units if f"{unit.name} " in alarm.text}

    def _has_unknown_fuse(self, move: Move, sent: Sent) -> bool:
        return bool(self._network.fuses - move.before.on - {*sent.status.blown_fuses})
