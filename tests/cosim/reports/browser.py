"""Open a report in headless Chromium, offline, and see what it drew."""

import contextlib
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

A4_PX = {"width": 703, "height": 1032}
"""Within margins of 12 mm."""
_FLAWS = """({width, height}) => {
    const flaws = [], all = (root, selector) => [...root.querySelectorAll(selector)];
    const box = element => element.getBoundingClientRect();
    // A text's box has some room around its letters.
    const overlap = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
        && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 0.35 * a.height;
    for (const chart of all(document, '.chart')) {
        const say = text => flaws.push(`${chart.dataset.name}: ${text}`);
        const frame = box(chart.querySelector('svg')), panels = all(chart, '.nsewdrag').map(box);
        if (frame.right > width + 1) say('is cut off on the right');
        if (height && box(chart.parentElement).height > height) say('is taller than the paper');
        if (panels.some(panel => panel.width < 130 || panel.height < 25)) say('is squeezed');
        if (all(chart, '.scrollbar').some(bar => box(bar).height)) say('has a legend that scrolls');
        const within = b => panels.some(p => b.left >= p.left - 1 && b.right <= p.right + 1);
        if (!all(chart, '.bartext').map(box).every(within)) say('clips the text of a bar');
        const texts = all(chart, '.main-svg text').filter(text => !text.closest('.trace'))
            .map(text => [text.textContent, box(text)]).filter(([words, b]) => words && b.width);
        texts.forEach(([words, b], k) => {
            if (b.left < frame.left - 1 || b.right > frame.right + 1
                || b.top < frame.top - 3 || b.bottom > frame.bottom + 3) say(`clips ${words}`);
            if (panels.some(panel => overlap(b, panel))) say(`prints ${words} over a panel`);
            for (const [other, c] of texts.slice(k + 1))
                if (overlap(b, c)) say(`prints ${words} over ${other}`);
        });
    }
    if (height) {
        if (all(document, 'table').some(e => box(e).right > width + 1)) flaws.push('a wide table');
        if (document.querySelector('details:not([open])')) flaws.push('a section is folded');
    } else if (document.documentElement.scrollWidth > width) flaws.push('the page is too wide');
    return flaws;
}"""
_STAY_PRINTED = "addEventListener('afterprint', e => e.isTrusted && e.stopImmediatePropagation())"
_DEAD_LINKS = """() => [...document.querySelectorAll('a[href^="#"]')]
    .filter(link => !document.getElementById(link.getAttribute('href').slice(1)))
    .map(link => `dead link: ${link.hash}`)"""


@dataclass
class Seen:
    marks: dict[str, int]
    """How many lines, dots and bars each chart has."""
    text: str
    complaints: list[str]
    """Console errors and warnings, exceptions, dialogs, and requests for anything but the page.
    Also dead links, and whatever is clipped or overprinted."""


@contextlib.contextmanager
def opened(report):
    """Yield the page once it is drawn, and the growing list of its complaints."""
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
        page.add_init_script(_STAY_PRINTED)
        page.goto(address)
        page.wait_for_selector("body[data-drawn]")
        yield page, complaints
        browser.close()


def flaws_on_a_phone(page):
    """End any printing, and measure the page in a narrow window."""
    page.emulate_media(media="screen")
    page.evaluate("document.documentElement.style.width = ''")
    page.set_viewport_size({"width": 400, "height": 800})
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
    return [f"at 400 px, {flaw}" for flaw in page.evaluate(_FLAWS, {"width": 400})]


def flaws_on_paper(page, path=None):
    """Print the page, keep it as it was printed, and measure it within the paper's width."""
    page.pdf(format="A4", path=path)
    page.emulate_media(media="print")
    page.evaluate(f"document.documentElement.style.width = '{A4_PX['width']}px'")
    return [f"on A4, {flaw}" for flaw in page.evaluate(_FLAWS, A4_PX)]


def look_at(report, every_size=True):
    with opened(report) as (page, complaints):
        seen = Seen(page.evaluate(_MARKS), page.inner_text("body"), complaints)
        complaints += page.evaluate(_DEAD_LINKS)
        if every_size:
            complaints += page.evaluate(_FLAWS, {"width": 1240})
            complaints += flaws_on_paper(page) + flaws_on_a_phone(page)
    return seen
