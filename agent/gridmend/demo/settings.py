"""The relay settings and the daily shapes of a generated town, as its utility might have them."""

import math
from collections.abc import Iterator

from gridmend.demo.feeder import UtilityPole

COLD_LOAD_PEAK = 1.8
_AMPS_FOR_EACH_KW = 1 / (math.sqrt(3) * 12.47 * 0.94)
_BREAKER = """
[[protection.relays]]
device = "Line.{switch}"
phase_a = 600
ground_a = 240
"""
_RECLOSER = """
[[protection.relays]]
device = "Line.{switch}"
phase_a = [{phase_a}, 480]
ground_a = [{ground_a}, 200]
"""
_RELAYS = """
# Breakers pick up at 150% of the trunk's rating. A recloser's group 1 rides through its own cold load, and its group 2
# is for carrying a neighbour's."""
_FORECAST = """
[forecast]
hours = 4
"""
# A winter weekday, from 01:00 to 24:00. The model has each load at its own peak.
SHAPES = """
! Daily shapes
New LoadShape.homes npts=24 interval=1
~ mult=[.46 .43 .42 .42 .45 .56 .74 .8 .7 .63 .6 .6 .59 .59 .62 .72 .88 1 .99 .93 .86 .76 .63 .52]
New LoadShape.business npts=24 interval=1
~ mult=[.42 .41 .41 .41 .43 .5 .66 .85 .96 1 1 1 .99 .99 .98 .96 .92 .82 .7 .62 .55 .49 .45 .43]
New LoadShape.hospital npts=24 interval=1
~ mult=[.72 .7 .7 .7 .72 .78 .88 .96 1 1 1 1 1 1 .98 .96 .94 .92 .88 .85 .82 .79 .76 .74]
New LoadShape.sun npts=24 interval=1
~ mult=[0 0 0 0 0 0 0 0 .35 .68 .92 1 .92 .68 .35 0 0 0 0 0 0 0 0 0]
BatchEdit Load.^homes daily=homes
BatchEdit Load.^business daily=business
BatchEdit Load.^hospital daily=hospital
BatchEdit PVSystem..* daily=sun"""


def case_tables(poles: list[UtilityPole]) -> str:
    return "".join([_FORECAST, _RELAYS, *_relays(poles)])


def _relays(poles: list[UtilityPole]) -> Iterator[str]:
    for pole in poles:
        if pole.switch.endswith("_breaker"):
            yield _BREAKER.format(switch=pole.switch)
        elif pole.switch.endswith("_recloser"):
            cold_a = pole.carried_kw() * _AMPS_FOR_EACH_KW * COLD_LOAD_PEAK
            phase_a = min(20 * math.ceil(1.25 * cold_a / 20), 480)
            yield _RECLOSER.format(switch=pole.switch, phase_a=phase_a, ground_a=phase_a * 2 // 5)
