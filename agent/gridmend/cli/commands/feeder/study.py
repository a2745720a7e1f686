"""`gridmend study`: a plan for a fault in every section."""

import math
from pathlib import Path
from typing import Annotated

import typer

from gridmend.cli.bus_options import CaseArgument
from gridmend.errors import InputError, printable

EXIT_INTERRUPTED = 130


def study(
    case: CaseArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write study.csv and study.html.")],
    load: Annotated[
        list[float] | None, typer.Option(metavar="X", help="A load level, where 1 is the model's. Repeat for several.")
    ] = None,
    outage_s: Annotated[
        list[float] | None, typer.Option(metavar="S", help="The time before the first command. Repeat for several.")
    ] = None,
    at: Annotated[
        list[str] | None, typer.Option(metavar="HH:MM", help="The time of day of each fault. Repeat for several.")
    ] = None,
    pairs: Annotated[bool, typer.Option("--pairs", help="Also plan every pair of faults.")] = False,
    sample_pairs: Annotated[int, typer.Option(min=0, metavar="N", help="Also plan this many pairs, at random.")] = 0,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="Processes. By default, one for each core.")
    ] = None,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help='Run on this Dask scheduler, or on a "local" cluster.')
    ] = None,
) -> None:
    """Plan a fault in every section, and map the weak ones. Run it again to resume."""
    import signal
    from contextlib import closing, suppress

    from gridmend.grid.forecast.forecast import Forecast
    from gridmend.grid.opendss.power_flow import PowerFlow
    from gridmend.study.progress import Progress, fingerprint
    from gridmend.study.results import write_results
    from gridmend.study.trials import list_trials
    from gridmend.study.workers import cores, run_trials

    loads, outages_s = _levels("--load", load or [1.0], 0.01, 10), _levels("--outage-s", outage_s or [0.0], 0, 1e8)
    power_flow = PowerFlow.load(case)
    network = power_flow.network
    for text in at or ():
        Forecast.of(network, text, "--at")
    times = list(dict.fromkeys(text.strip() for text in at)) if at else [None]
    trials = list_trials(network, loads, outages_s, sample_pairs or (None if pairs else 0), times)
    progress = Progress(out / "progress.jsonl", fingerprint(power_flow))
    todo = [trial for trial in trials if trial not in progress.done]
    if len(todo) < len(trials):
        print(f"Resuming: {len(trials) - len(todo):,} of {len(trials):,} plans are done.")
    elif progress.outdated:
        print("The case or its model has changed since the last run, so every fault is planned again.")
    # The largest sections tend to take longest. Starting with them keeps every core busy to the end.
    todo.sort(key=lambda trial: -sum(network.sections[section].load_kw for section in trial.sections))
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        closing(run_trials(case, progress.fingerprint, todo, jobs or cores(), dask)) as outcomes,
        _Meter(len(trials), len(trials) - len(todo)) as meter,
    ):
        for outcome in outcomes:
            progress.add(outcome)
            meter.advance()
    signal.signal(signal.SIGTERM, before)
    done = [progress.done[trial] for trial in trials if trial in progress.done]
    page = write_results(out, network, done, missing=len(trials) - len(done))
    print(printable(f"Wrote {page} and study.csv, with {len(done):,} of {len(trials):,} plans."))
    if len(done) < len(trials):
        print("Interrupted. Run the same command to resume.")
        raise typer.Exit(EXIT_INTERRUPTED)
    if errors := [outcome for outcome in done if outcome.status == "error"]:
        print(printable(f"{len(errors)} could not be planned, the first for this reason: {errors[0].note}"))
        raise typer.Exit(1)


def _levels(option: str, values: list[float], least: float, most: float) -> list[float]:
    for value in values:
        if not (math.isfinite(value) and least <= value <= most):
            raise InputError(f"{option}: {value:g} is not from {least:g} to {most:g}.")
    return list(dict.fromkeys(values))


class _Meter:
    """A progress bar on a terminal, and a line for each tenth in a log."""

    def __init__(self, total: int, done: int) -> None:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        console = Console(stderr=True)
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        self._bar = Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=2)
        self._task = self._bar.add_task("Planning", total=total, completed=done)
        self._total, self._done = total, done

    def __enter__(self) -> "_Meter":
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def advance(self) -> None:
        self._bar.advance(self._task)
        self._done += 1
        if self._bar.disable and 10 * self._done // self._total > 10 * (self._done - 1) // self._total:
            typer.echo(f"Planned {self._done:,} of {self._total:,}.", err=True)
