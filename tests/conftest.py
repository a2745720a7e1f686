"""Rules for the whole suite."""

import os
import signal
from pathlib import Path

import pytest

from benchmarks.public_feeders import FeederAbsentError

# Tests run side by side, and a thread pool in each process would only take the others' time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A suite that was started in the background ignores Ctrl-C, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--list-skipped", type=Path, metavar="FILE", help="Write the skipped tests to this file.")
    parser.addoption("--only-listed", type=Path, metavar="FILE", help="Run just those tests, and fail any that skips.")


def pytest_terminal_summary(terminalreporter, config):
    if path := config.getoption("--list-skipped"):
        path.write_text("".join(f"{report.nodeid}\n" for report in terminalreporter.stats.get("skipped", ())))


def pytest_collection_modifyitems(config, items):
    """A file that was skipped as a whole is listed by its name."""
    if path := config.getoption("--only-listed"):
        listed = set(path.read_text().splitlines())
        items[:] = [item for item in items if any(node.nodeid in listed for node in item.listchain())]
        if missing := listed - {node.nodeid for item in items for node in item.listchain()}:
            raise pytest.UsageError(f"These tests were skipped, and are not found again: {', '.join(sorted(missing))}")


def _skip_without_the_feeder():
    try:
        return (yield)
    except FeederAbsentError as error:
        pytest.skip(str(error))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    return (yield from _skip_without_the_feeder())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    return (yield from _skip_without_the_feeder())


def _fail_if_skipped_again(report, config):
    if report.skipped and config.getoption("--only-listed") and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"No test may be skipped twice. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _fail_if_skipped_again((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _fail_if_skipped_again((yield), collector.config)
