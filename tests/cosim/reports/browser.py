"""Open a report in headless Chromium, offline, and see what it drew."""

import shutil
from dataclasses import dataclass

import pytest

# Playwright already turns off Chromium's own background traffic; this stops any that is left.
_OFFLINE = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
_MARKS = """() => Object.fromEntries([...document.querySelectorAll('.chart')].map(chart => [
    chart.dataset.name,
    [...chart.querySelectorAll('.cartesianlayer .trace path')].filter(path => {
        const box = path.getBBox();
        return box.width + box.height > 1;
    }).length,
]))"""


@dataclass
class Seen:
    marks: dict[str, int]
    """How many lines, dots and bars each chart has."""
    text: str
    complaints: list[str]
    """Console errors and warnings, exceptions, dialogs, and requests for anything but the page."""


def look_at(report, screenshot=None):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    address = report.resolve().as_uri()
    complaints = []

    def on_request(request):
        if request.url != address and not request.url.startswith(("data:", "blob:")):
            complaints.append(f"request for {request.url}")

    def on_console(message):
        if message.type in ("error", "warning"):
            complaints.append(f"console: {message.text}")

    def on_dialog(dialog):
        complaints.append(f"dialog: {dialog.message}")
        dialog.dismiss()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_OFFLINE)
        page = browser.new_page(offline=True, viewport={"width": 1240, "height": 900})
        page.set_default_timeout(180_000)
        page.on("request", on_request)
        page.on("console", on_console)
        page.on("dialog", on_dialog)
        page.on("pageerror", lambda error: complaints.append(f"exception: {error}"))
        page.goto(address)
        page.wait_for_selector("body[data-drawn]")
        seen = Seen(page.evaluate(_MARKS), page.inner_text("body"), complaints)
        if screenshot:
            page.screenshot(path=screenshot, full_page=True)
        browser.close()
    return seen
