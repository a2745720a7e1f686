"""Saying what the agent cannot see, and whether it could still act on a fault."""

from collections.abc import Collection

from gridmend.bus.messages.points import BlindPoint, BlindPoints
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.monitor import NO_FLOW_KW, SOME_LOAD_KW, load_behind
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate

MOST_NOTICES = 10  # at one time. The status has more
NO_FLOW_S = 10.0  # a meter may lag a close, or lead a trip, by this much


class Blindness:
    def __init__(self, recorder: Recorder, points: Points, estimate: StateEstimate) -> None:
        self._recorder, self._points, self._estimate = recorder, points, estimate
        self._network = estimate.network
        self.points: tuple[BlindPoint, ...] = ()
        self.count = 0
        self.problems: tuple[str, ...] = ()
        self._no_flow_s: dict[str, float] = {}  # since when

    def hear(self, message: BlindPoints) -> None:
        known = {(point.address, point.device, point.quantity) for point in self.points}
        new = [point for point in message.points if (point.address, point.device, point.quantity) not in known]
        for point in new[:MOST_NOTICES]:
            self._recorder.notice("link", f"No good value for {point}.", point.device or None, "warning")
        if len(new) > MOST_NOTICES:
            text = (
                f'{message.count} points have no good value, which "gridmend points" lists. '
                "If the field sends over 1,000 at once, see that the broker queues as many (max_queued_messages)."
            )
            self._recorder.notice("link", text, level="warning")
        if self.count and not message.count:
            self._recorder.notice("link", "Every mapped point has a good value again.")
        self.points, self.count = message.points, message.count

    def review(self, partly_open: Collection[str]) -> None:
        """Call this while the states are up to the events."""
        network, status = self._network, self._points.status
        problems = [
            f"{name} is closed and has no flow, so it may have tripped unheard" for name in self._heads_without_flow()
        ]
        unseen = [
            name
            for name in network.operable
            if network.switches[name].protective
            and (not status[name].good or (status[name].closed is None and name not in network.locked))
        ]
        if unseen:
            more = f" or of {len(unseen) - 3} more" if len(unseen) > 3 else ""
            problems.append(
                f"it has no good position of {', '.join(unseen[:3])}{more}, so it would not see a trip there"
            )
        qualities = {status[name].flag_quality for name in network.operable}
        if "good" not in qualities and qualities != {None}:
            problems.append("no fault flag has a good value, so it could not locate a fault")
        for problem in problems:
            if problem not in self.problems:
                self._recorder.notice("link", f"The agent is partly blind: {problem}.", level="alarm")
        problems += (f"{name} has locked out and reads closed, so a pole may be open" for name in sorted(partly_open))
        self.problems = tuple(problems)

    def _heads_without_flow(self) -> list[str]:
        state, points, now_s = self._estimate.state, self._points, self._recorder.now_s
        idle = [name for name in self._estimate.heads if abs(points.kw.get(name, SOME_LOAD_KW)) <= NO_FLOW_KW]
        idle = [name for name in idle if name in state.closed and name in points.fresh]
        behind_kw = load_behind(state) if idle else {}
        self._no_flow_s = {name: self._no_flow_s.get(name, now_s) for name in idle if behind_kw[name] > SOME_LOAD_KW}
        return [name for name, since_s in self._no_flow_s.items() if now_s >= since_s + NO_FLOW_S]
