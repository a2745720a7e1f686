"""`gridmend clear`: tell the agent that something is sound again."""

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption


def clear(
    device: asking.DeviceArgument,
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    operator: asking.OperatorOption = None,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Say that one line's section is repaired or sound, or that a switch or other device works again."""
    from gridmend.bus.messages.operator import Clear

    with asking.operator_link(broker, area, wait_s, operator) as link:
        link.request(Clear, device=device)
