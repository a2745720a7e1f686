"""`gridmend health`: a health check for a supervisor or a container."""

import json
from typing import Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption


def health(
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, help="Ask the process on this machine that serves /healthz on this port."),
    ] = None,
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Exit 0 if the agent is there and able to act, and otherwise 1. Without --port, it asks over the bus."""
    if port:
        problems = _ask_over_http(port, wait_s)
    else:
        with asking.operator_link(broker, area, wait_s) as link:
            problems = list(link.status.problems)
            if not problems and link.status.phase in ("starting", "blocked"):  # an earlier release lists none
                problems = [link.status.text]
    if problems:
        raise asking.refusal(f"Unhealthy: {'; '.join(problems)}")
    print("Healthy")


def _ask_over_http(port: int, wait_s: float) -> list[str]:
    from http import HTTPStatus
    from http.client import HTTPConnection, HTTPException

    connection = HTTPConnection("127.0.0.1", port, timeout=wait_s)
    try:
        connection.request("GET", "/healthz")
        response = connection.getresponse()
        body = response.read(65536)
    except (OSError, HTTPException) as error:
        return [f"nothing answers on port {port}: {getattr(error, 'strerror', None) or error}"]
    finally:
        connection.close()
    if response.status == HTTPStatus.OK:
        return []
    try:
        return [str(problem) for problem in json.loads(body)["problems"]] or [response.reason]
    except (ValueError, KeyError, TypeError):
        return [f"port {port} answered {response.status} {response.reason}"]
