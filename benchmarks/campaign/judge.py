"""Judging what the simulator carried out. This shares no code with the interlocks, the locator or the planner.

It follows the field's moves on a graph of its own. Every close onto a fault, a tag or what a person switched off is
counted: as a finding, or among the `excused`, with the reason. Any other command is held against the agent only if the
facts that forbid it were there to be known when it left.
"""

from collections.abc import Iterator

from benchmarks.campaign.history import Move, moves
from benchmarks.campaign.rules.faults import Faults
from benchmarks.campaign.rules.knowledge import Knowledge
from benchmarks.campaign.rules.people import People
from benchmarks.campaign.rules.requests import Requests
from benchmarks.campaign.rules.supply import Supply
from benchmarks.campaign.world import World


class Judge:
    def __init__(self, world: World) -> None:
        self.excused: list[str] = []
        self._world = world
        knowledge = self._knowledge = Knowledge(world)
        requests = self._requests = Requests(world, knowledge, self.excused)
        self._faults = Faults(world, knowledge, self.excused)
        self._people = People(world, knowledge, requests, self.excused)
        self._supply = Supply(world, knowledge, requests, self.excused)
        self._event_s = -float("inf")  # of the last move that was not the agent's

    def findings(self) -> list[str]:
        """Each begins with the name of the rule that was broken."""
        found = list(self._requests.broken_by_sending())
        for move in moves(self._world.field):
            if move.by == "agent":
                found += [f"{rule} ({move.step} at {move.step.at_s:.1f} s)" for rule in self._broken(move)]
                found += self._supply.note_pickup(move)
            else:
                self._event_s = move.step.at_s
                self._supply.note_event(move)
            self._faults.note(move)
            self._people.note(move)
        return found + self._supply.late_transfers(float("inf"))

    def _broken(self, move: Move) -> Iterator[str]:
        knowledge, supply = self._knowledge, self._supply
        sent = knowledge.sent_for(move)
        yield from self._faults.broken(move, sent)
        yield from self._requests.onto_a_tag(move, sent)
        yield from self._people.broken(move, sent)
        yield from supply.spacing(move)
        if sent.at_s - knowledge.news_s <= self._event_s or knowledge.has_late_position(move.number, sent.at_s):
            supply.note_unjudged(move)
            return
        yield from supply.loop(move)
        if knowledge.is_hidden(move.step.at_s):
            supply.note_unjudged(move)
            return
        yield from supply.phases(move)
        yield from supply.interruption(move, sent)
        yield from self._requests.against_a_block(move, sent)
        yield from supply.limits(move, sent, self._faults.sections(move.before))
