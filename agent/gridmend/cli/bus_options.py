"""The options of every command that joins a bus."""

import math
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gridmend.errors import InputError

if TYPE_CHECKING:
    from gridmend.runtime.launch import Joining

LOCAL_BROKER = "mqtt://127.0.0.1:1883"
DEFAULT_AREA = "default"


class Bus(StrEnum):
    MQTT = "mqtt"
    HELICS = "helics"
    DNP3 = "dnp3"
    MODBUS = "modbus"

    @property
    def is_polled(self) -> bool:
        return self in (Bus.DNP3, Bus.MODBUS)


class Mode(StrEnum):
    SHADOW = "shadow"
    ADVISORY = "advisory"
    AUTO = "auto"


def finite(value: float | None) -> float | None:
    """Typer's ranges let "nan" through."""
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("it must be a number.")
    return value


def seconds(meaning: str, least_s: float, panel: str | None = None) -> object:
    return typer.Option(min=least_s, max=86400, callback=finite, help=meaning, rich_help_panel=panel)


_BROKER_HELP = (
    "The MQTT broker: mqtt://host:port, or mqtts://user@host:port for TLS. Credentials come from "
    "GRIDMEND_PASSWORD, GRIDMEND_PASSWORD_FILE, GRIDMEND_CA_FILE, GRIDMEND_CERT_FILE and GRIDMEND_KEY_FILE."
)

CaseArgument = Annotated[Path, typer.Argument(metavar="CASE", help="The case file.", show_default=False)]
BrokerOption = Annotated[str, typer.Option("--broker", envvar="GRIDMEND_BROKER", metavar="URL", help=_BROKER_HELP)]
AreaOption = Annotated[
    str, typer.Option("--area", envvar="GRIDMEND_AREA", metavar="NAME", help="The area, which names the topics.")
]

_HELICS, _MONITORING = "HELICS", "Monitoring"

BusOption = Annotated[Bus, typer.Option("--bus", case_sensitive=False, help="The bus.")]
JoinedBrokerOption = Annotated[
    str | None,
    typer.Option(
        "--broker",
        envvar="GRIDMEND_BROKER",
        metavar="URL",
        show_default=LOCAL_BROKER,
        help=f"{_BROKER_HELP} With --bus helics it is optional, and lets operators watch and act over MQTT. "
        "With DNP3 or Modbus, the embedded broker is started there if none runs, on loopback with no login.",
    ),
]
HelicsConfigOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A HELICS federate's JSON configuration.", rich_help_panel=_HELICS)
]
HelicsBrokerOption = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="The HELICS broker, over that of the file.", rich_help_panel=_HELICS),
]
JoinOption = Annotated[float, seconds("Give up if the federation has not begun in this time.", 1, _HELICS)]
TimeoutOption = Annotated[float, seconds("Give up on a federate or broker that is silent for so long.", 2, _HELICS)]
MetricsPortOption = Annotated[
    int | None, typer.Option(min=1, max=65535, help="Serve /metrics and /healthz here.", rich_help_panel=_MONITORING)
]
MetricsHostOption = Annotated[
    str, typer.Option(metavar="ADDRESS", help="The address to serve them on.", rich_help_panel=_MONITORING)
]
SpeedOption = Annotated[
    float | None,
    typer.Option(
        min=0.001,
        max=10_000,
        callback=finite,
        show_default="as fast as it can go",
        help="Simulated seconds to each real second. 1 is real time.",
    ),
]
ScanOption = Annotated[
    float | None,
    typer.Option(
        min=0.001, max=3600, callback=finite, show_default="the scenario's", help="Simulated seconds between scans."
    ),
]
AtOption = Annotated[
    str | None,
    typer.Option(
        metavar="HH:MM", help="The time of day at 0 s, for load shapes. A date may come first: 2026-07-14 18:00."
    ),
]
UntilOption = Annotated[float | None, typer.Option(min=0, max=1e9, callback=finite, help="End at this simulated time.")]
ModeOption = Annotated[
    Mode,
    typer.Option(
        case_sensitive=False, help="shadow plans and sends nothing, advisory waits for approval, and auto acts."
    ),
]
SolveDelayOption = Annotated[
    str | None,
    typer.Option(
        metavar="SECONDS|measured|live",
        show_default="0",
        help="The simulated time that a solve takes. With live, a paced federation runs on meanwhile.",
        rich_help_panel=_HELICS,
    ),
]
MarginOption = Annotated[
    float | None,
    typer.Option(
        min=0,
        max=5,
        callback=finite,
        show_default="the case's",
        help="Plan as if each pickup drew this much more: 0.25 is 25%.",
    ),
]


def choose_bus(
    bus: Bus,
    broker: str | None,
    area: str,
    helics: tuple[Path | None, str | None, float, float],
    metrics: tuple[str, int | None],
) -> "Joining":
    """Check the options before a large model is loaded."""
    from gridmend.bus.mqtt.broker import Broker
    from gridmend.bus.rtu.extras import require_extra
    from gridmend.bus.topics import prefix
    from gridmend.runtime.launch import Joining

    helics_config, helics_broker, join_s, timeout_s = helics
    only_for_helics(bus, helics_config=helics_config, helics_broker=helics_broker)
    if bus.is_polled:
        require_extra(bus.value)
    is_named, broker = bool(broker), broker or (None if bus is Bus.HELICS else LOCAL_BROKER)
    prefix(area)
    if broker:
        Broker.at(broker)
    return Joining(
        bus=bus.value,
        area=area,
        broker=broker,
        is_broker_named=is_named,
        helics_config=helics_config,
        helics_broker=helics_broker,
        join_s=join_s,
        timeout_s=timeout_s,
        metrics_host=metrics[0],
        metrics_port=metrics[1],
    )


def only_for_helics(bus: Bus, **options: object) -> None:
    for name, value in options.items():
        if value is not None and bus is not Bus.HELICS:
            raise InputError(f"--{name.replace('_', '-')} needs --bus helics.")


def read_solve_delay(text: str | None) -> float | Literal["measured", "live"]:
    match word := (text or "0").strip().lower():
        case "measured":
            return "measured"
        case "live":
            return "live"
    with suppress(ValueError):
        if 0 <= (delay_s := float(word)) <= 86400:
            return delay_s
    raise InputError(f'--solve-delay: expected seconds from 0 to 86400, "measured" or "live", not "{text}".')
