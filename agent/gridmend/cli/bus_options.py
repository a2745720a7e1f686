"""The options of every command that joins a bus."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

LOCAL_BROKER = "mqtt://127.0.0.1:1883"
DEFAULT_AREA = "default"


class Bus(StrEnum):
    MQTT = "mqtt"
    HELICS = "helics"


CaseArgument = Annotated[Path, typer.Argument(metavar="CASE", help="The case file.", show_default=False)]
BrokerOption = Annotated[
    str,
    typer.Option(
        "--broker",
        envvar="GRIDMEND_BROKER",
        metavar="URL",
        help="The MQTT broker: mqtt://host:port, or mqtts://user@host:port for TLS. Credentials come from "
        "GRIDMEND_PASSWORD, GRIDMEND_PASSWORD_FILE, GRIDMEND_CA_FILE, GRIDMEND_CERT_FILE and GRIDMEND_KEY_FILE.",
    ),
]
AreaOption = Annotated[
    str, typer.Option("--area", envvar="GRIDMEND_AREA", metavar="NAME", help="The area, which names the topics.")
]
