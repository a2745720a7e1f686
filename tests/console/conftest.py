from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from gridmend.grid.opendss.power_flow import PowerFlow
from tests.bus.lab import PATIENCE_S, lab, program  # noqa: F401
from tests.cli.conftest import gridmend  # noqa: F401
from tests.console.village import CASE

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="session")
def village():
    return PowerFlow.load(CASE).network


# Playwright keeps an event loop running in this thread, which other modules' tests must not find.
@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=1e3 * PATIENCE_S)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@contextmanager
def watched_page(browser, **device):
    """Fails its test on a script error, a dialog, a breach of the page's policy or a request to another machine."""
    context, trouble = browser.new_context(**device), []
    page = context.new_page()
    page.set_default_timeout(1e3 * PATIENCE_S)
    page.on("pageerror", lambda error: trouble.append(error.stack))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: "Content Security Policy" in line.text and trouble.append(line.text))
    page.on("console", lambda line: "NaN" in line.text and trouble.append(line.text))  # a shape that cannot be drawn
    page.on("request", lambda sent: sent.url.startswith(("file:", "http://127.0.0.1:")) or trouble.append(sent.url))
    yield page
    context.close()
    assert trouble == []


@pytest.fixture
def page(browser):
    with watched_page(browser, viewport={"width": 1400, "height": 860}) as page:
        yield page


@pytest.fixture
def phone(browser):
    with watched_page(browser, viewport={"width": 390, "height": 800}, has_touch=True, is_mobile=True) as page:
        yield page
