import gc
import os
import shutil
from functools import cache
from typing import NamedTuple

import pytest
import typer.main
import typer.testing
from playwright.sync_api import sync_playwright

from cacheplan.cli import main

# Two test processes fill the cores, and a library's idle threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# As in the command itself: scanning the libraries' objects for cycles is a large share of the time.
gc.set_threshold(200_000)
# Typer builds every command anew for each call, which takes longer than most of the calls do.
typer.main.get_command = typer.testing._get_command = cache(typer.main.get_command)

QUIET_CHROMIUM = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
LONGEST_FOLDERS = "cluster", "edge", "tune", "backtest", "report", "paper"


def pytest_configure(config):
    config.option.loadscopereorder = False  # Otherwise xdist starts with the files of most tests.


def pytest_collection_modifyitems(items):
    """Start with the files that take longest, so that no process is left to finish one alone."""
    waiting = {item.path for item in items if item.get_closest_marker("slow")}

    @cache
    def place(path):
        return (
            path not in waiting,
            path.parent.name not in LONGEST_FOLDERS,
            -path.stat().st_size,
            path,
        )

    items.sort(key=lambda item: place(item.path))


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(capsys):
    """Runs `cacheplan` with these arguments, in this process to spare each test the start-up."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Run(stopped.value.code or 0, *capsys.readouterr())

    yield run
    gc.unfreeze()


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET_CHROMIUM)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails if the page logs a problem or asks for anything but itself."""
    context = browser.new_context(offline=True)
    trouble = []

    def open_page(path, width=1280):
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.set_viewport_size({"width": width, "height": 900})
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(str(error)))
        page.on("request", lambda sent: sent.url == path.as_uri() or trouble.append(sent.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[aria-busy=false]")
        return page

    yield open_page
    context.close()
    assert trouble == []
