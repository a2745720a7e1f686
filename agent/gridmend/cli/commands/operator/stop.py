"""`gridmend stop`: hold the agent back at once."""

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption


def stop(
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    operator: asking.OperatorOption = None,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Stop the agent before its next command. Setting a mode lifts the stop.

    The broker keeps the stop for an agent that is down.
    """
    from gridmend.bus.messages.operator import Stop

    with asking.operator_link(broker, area, wait_s, operator) as link:
        link.request(Stop, seen=False)
