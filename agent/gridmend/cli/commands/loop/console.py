"""`gridmend console`: the operator's live page."""

from typing import Annotated

import typer

from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption, CaseArgument
from gridmend.errors import InputError


def console(
    case: CaseArgument,
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    listen: Annotated[str, typer.Option(metavar="ADDRESS", help="The address to serve on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to serve on. 0 is any free one.")] = 8080,
    operator: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who signs approvals and tags. By default, your login.")
    ] = None,
) -> None:
    """Serve the live one-line diagram, the plan and the operator's controls.

    Actions need a token: from GRIDMEND_CONSOLE_TOKEN or GRIDMEND_CONSOLE_TOKEN_FILE, or else made up and printed.
    """
    import signal
    import time
    from contextlib import suppress

    from gridmend.bus.messages.base import MAX_NAME_CHARS
    from gridmend.bus.mqtt.broker import Broker
    from gridmend.console.server import serve

    if operator and len(operator) > MAX_NAME_CHARS:
        raise InputError(f"--operator: a name has at most {MAX_NAME_CHARS} characters.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), serve(case, Broker.at(broker), area, port, listen, operator) as url:
        print(f"Console: {url}", flush=True)
        while True:
            time.sleep(0.2)  # a signal that another thread receives does not end a sleep
