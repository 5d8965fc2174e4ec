"""Fly nggm-inline for 24 h and save its report's first plot as docs/images/residual-spectrum.png.

Needs the test extra and Chromium: python scripts/draw_readme_picture.py
"""

import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import cosim

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "residual-spectrum.png"


def main() -> None:
    """Run, open the report offline, and photograph the plot."""
    chromium = shutil.which("chromium") or sys.exit("Chromium is not installed.")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        result = cosim.run("nggm-inline", out=folder)
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
        browser = playwright.chromium.launch(executable_path=chromium, args=offline)
        page = browser.new_page(viewport={"width": 1000, "height": 700}, device_scale_factor=1.5)
        page.goto((result.folder / "report.html").as_uri())
        page.wait_for_selector("body[data-drawn]", timeout=120_000)
        page.locator("#residual_acceleration_spectrum .chart").screenshot(path=PICTURE)
        browser.close()
    print(PICTURE)


if __name__ == "__main__":
    main()
