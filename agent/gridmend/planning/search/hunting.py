"""A regulator or capacitor whose local control never settles is held in one position."""

from collections.abc import Iterator

from gridmend.grid.flow import Controls, Flow
from gridmend.grid.steps import Step

MOST_HOLDS = 3  # in turn: holding one control may set another hunting


def ways_to_hold(flow: Flow, before: Controls, fixed: frozenset[str], at_s: float) -> Iterator[list[Step]]:
    """First each control where it stood `before`. Then each capacitor the other way, and each tap where it hunts."""
    names = sorted(flow.hunting - fixed)
    for as_before in (True, False) if names else ():
        taps = before.taps if as_before else flow.controls.taps
        yield [
            Step(at_s, "set", name, taps[name])
            if name in taps
            else Step(at_s, "close" if before.capacitors[name] == as_before else "open", name)
            for name in names
        ]
