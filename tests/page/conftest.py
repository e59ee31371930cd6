"""A browser whose every tab fails the test on a script error or a request to another origin."""

import shutil

import pytest
from demo import Demo
from harness import DEADLINE
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=DEADLINE * 1000)


@pytest.fixture(scope="session")
def browser():
    with sync_playwright() as playwright:
        # No name resolves, so the browser reaches nothing but the loopback address.
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=[*flags, "--no-proxy-server"],
        )


@pytest.fixture
def visit(browser):
    pages, faults = [], []

    def note(message):
        # A refusal, which some tests ask for, is logged as a failure to load.
        if message.type == "error" and "Failed to load resource" not in message.text:
            faults.append(message.text)

    def open_page(url, width=1200, height=600, **options):
        page = browser.new_page(viewport={"width": width, "height": height}, **options)
        origin = "/".join(url.split("/")[:3]) + "/"
        page.on("pageerror", lambda error: faults.append(error.message))
        page.on("console", note)
        page.on("request", lambda r: r.url.startswith(origin) or faults.append(r.url))
        pages.append(page)
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


@pytest.fixture
def demo(tmp_path_factory):
    with Demo(tmp_path_factory.mktemp("demo")) as running:
        yield running
