"""What the agent could have known, and when."""

from dataclasses import dataclass
from functools import cached_property

from benchmarks.campaign.history import Move
from benchmarks.campaign.rules.readings import Readings
from benchmarks.campaign.world import World
from gridmend.bus.messages.agent import AgentStatus, Notice
from gridmend.bus.messages.field import Command

ROUNDING_S = 1e-5
_OF_COMMANDS = ("stuck", "silent", "slow", "local", "offline", "mute", "no_start")  # kinds of failure


@dataclass(frozen=True)
class Sent:
    """A command as it left the agent."""

    at_s: float
    command: Command
    world: World

    @cached_property
    def readings(self) -> Readings:
        return Readings(self.world, self.command.command_id, self.at_s)

    @cached_property
    def status(self) -> AgentStatus:
        """The first that the agent gave out with this command."""
        command = self.command
        statuses = (m for _, m in self.world.said if isinstance(m, AgentStatus) and m.session == command.session)
        return next(status for status in statuses if status.sequence > command.sequence)


class Knowledge:
    def __init__(self, world: World) -> None:
        self._world, self._scenario = world, world.field.scenario
        self._habits, telemetry = world.gateway.habits if world.gateway else None, self._scenario.telemetry
        self.news_s = telemetry.delay_s + world.weather.late_s + 0.6  # how long a change can go unseen
        if world.weather.loss == world.weather.lateness == telemetry.delay_s == 0:
            self.news_s = ROUNDING_S
        if self._habits:
            self.news_s = telemetry.delay_s + self._habits.news_s
        self.scan_news_s = self.news_s + telemetry.scan_s * (self.news_s > ROUNDING_S)  # of what only a scan shows
        said = ((at_s, message) for at_s, message in reversed(world.said) if isinstance(message, Command))
        by_id = {command.command_id: Sent(at_s, command, world) for at_s, command in said}
        self.sent = [one for one in by_id.values() if world.network.whole(one.command.device) == one.command.device]
        # The command to a bank's first pole stands for those to the others.
        self._by_id = {name: by_id[name.partition("#pole")[0]] for name in by_id}

    def sent_for(self, move: Move) -> Sent:
        gateway = self._world.gateway
        return self._by_id[gateway.commands[move.command_id] if gateway else move.command_id]

    def has_late_position(self, number: int, sent_s: float) -> bool:
        """Whether a device had moved, and the gateway or a rebooted RTU was still giving another position as good."""
        if not self._habits:
            return False
        field, late_s, blanks = self._world.field, self._habits.late_s, self._world.gateway.blank_during
        moved = [*(entry.step for entry in field.log[:number]), *(m for m in field.recloser_moves if m.steps <= number)]
        return any(
            sent_s <= one.at_s + late_s.get((one.device, "closed"), -1e18) + 1
            or any(from_s <= one.at_s and sent_s <= until_s + self.news_s for from_s, until_s in blanks(one.device))
            for one in moved
        )

    def is_hidden(self, at_s: float) -> bool:
        """Whether a device that cannot report has moved, or an RTU gives zeros."""
        field = self._world.field
        moved = [*(entry.step for entry in field.log if entry.step.action != "fault"), *field.recloser_moves]
        is_dumb = any(one.at_s <= at_s and self.failing(one.device, at_s, "mute", "offline") for one in moved)
        return is_dumb or any(until_s + self.news_s >= at_s for until_s in self.blanks_begun_by(at_s))

    def blanks_begun_by(self, at_s: float) -> list[float]:
        """The end of each time in which an RTU gave zeros."""
        devices = self._habits.rtus if self._habits else ()
        blanks = (blank for device in devices for blank in self._world.gateway.blank_during(device))
        return [until_s for from_s, until_s in blanks if from_s <= at_s]

    def failing(self, device: str, at_s: float, *kinds: str, with_gateway: bool = True) -> bool:
        if (habits := self._habits) and "mute" in kinds and with_gateway:
            if (device, "closed") in (*habits.silent, *habits.frozen, *habits.bad, *habits.unmapped):
                return True
            unheard = self._world.gateway.unheard_during(device)
            if any(from_s <= at_s <= until_s + self.news_s for from_s, until_s in unheard):
                return True
        return any(f.device == device and f.kind in kinds and f.from_s <= at_s for f in self._scenario.failures)

    def is_calm(self, from_s: float, until_s: float) -> bool:
        """Whether nothing kept the agent from acting. One stuck device is no excuse: it must roll back in time."""
        world, scenario = self._world, self._scenario
        kinds = [failure.kind for failure in scenario.failures if failure.kind in _OF_COMMANDS]
        is_prompt = self.news_s == ROUNDING_S and not scenario.devices.travel_s and kinds in ([], ["stuck"])
        said = [message for at_s, message in world.said if from_s <= at_s <= until_s]
        upsets = ("link", "journal", "operator", "ready", "lease", "trip", "estimate")
        is_upset = any(isinstance(message, Notice) and message.event in upsets for message in said)
        is_watched = scenario.telemetry.points == "all" and not scenario.telemetry.noise
        return is_prompt and is_watched and not is_upset and not world.upsets_s
