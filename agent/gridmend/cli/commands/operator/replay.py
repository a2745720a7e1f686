"""`gridmend replay`."""

from pathlib import Path
from typing import Annotated

import typer

from gridmend.cli.output import chatter_to_stderr, say


def replay(
    journal: Annotated[Path, typer.Argument(help="An agent's journal.")],
    case: Annotated[Path | None, typer.Option(help="The case file, if it is not where the journal says.")] = None,
    replan: Annotated[bool, typer.Option(help="Solve for each plan again, and compare that too.")] = False,
) -> None:
    """Run a journal's inputs through the agent again, sending nothing. Exits 1 if a decision comes out otherwise."""
    with chatter_to_stderr():
        from gridmend.control.replay import replay as decisions_of

        remarks: list[str] = []
        decisions = list(decisions_of(journal, case, replan, remarks.append))
    for remark in remarks:
        say(remark, "yellow")
    for decision in decisions:
        if decision.is_same:
            say(f"{decision.at_s:12.1f} s  {decision.recorded}")
        else:
            say(f"{decision.at_s:12.1f} s  recorded: {decision.recorded or 'nothing'}", "bold red")
            say(f"{'':16}replayed: {decision.replayed or 'nothing'}", "bold red")
    if differing := sum(not decision.is_same for decision in decisions):
        say(f"{differing} of {len(decisions)} decisions differ.", "bold red")
        if all(decision.is_same or decision.by_earlier_release for decision in decisions):
            say("They were made by an earlier release, whose rules were not all the same. The journal is not damaged.")
        raise typer.Exit(1)
    say(f"All {len(decisions)} decisions are reproduced.", "bold")
