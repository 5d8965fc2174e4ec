"""Photograph the reports for the manual, into docs/images/.

Needs Chromium, Pillow and the test extra: python scripts/draw_report_pictures.py [FOLDER]
The results are kept in FOLDER, if one is given, and those that it has are not flown again.
"""

import contextlib
import functools
import io
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import cosim

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
IDS = {"sat?.linear_*": "AOCS-010", "sat?.angular_*": "AOCS-020", "sat?.pointing_*": "AOCS-030"}
IDS |= {"*.stability": "AOCS-040", "*.saturation": "PROP-010", "*.science_mode": "FSW-010"}
IDS |= {f"formation.{axis}": "FORM-010" for axis in ("distance", "radial", "lateral")}
LISTED = """id,description,parent
SYS-1,The pair delivers science data,
AOCS-010,The residual acceleration is within its bounds,SYS-1
AOCS-020,The angular acceleration is within its bounds,SYS-1
AOCS-030,Each satellite points at the other,SYS-1
AOCS-040,Every loop keeps its stability margins,SYS-1
FORM-010,The formation stays in its box,SYS-1
FSW-010,The units stay in science mode,SYS-1
PROP-010,The thrusters do not saturate,SYS-1
THERM-010,The accelerometer's temperature is stable,
"""


def matrix(scenario: str, out: Path, report: bool) -> None:
    """Verify a list of requirements on a nominal run and a small campaign."""
    with contextlib.chdir(out.parent):
        Path("list.csv").write_text(LISTED)
        cosim.run(scenario, set={"verdict.ids": IDS}, out="nominal", report=report)
        cosim.campaign(scenario, set={"verdict.ids": IDS}, runs=8, out="dispersed")
        cosim.verify("nominal", "dispersed", requirements="list.csv", out=out)


STUDIES = {
    "run": cosim.run,
    "sweep": functools.partial(
        cosim.sweep, vary={"environment.f107": [100, 150, 200]}, set={"orbit.altitude": "300 km"}
    ),
    "analysis": cosim.analyse,
    "science": cosim.science,
    "matrix": matrix,
}
PICTURES = {
    "residual-spectrum": ("run", "#residual_acceleration_spectrum .chart"),
    "report-run": ("run", None),
    "report-sweep": ("sweep", None),
    "report-analysis": ("analysis", "#drag_free_bode"),
    "report-science": ("science", "#degrees"),
    "report-matrix": ("matrix", None),
}
"""The study of nggm-inline, and the part of its page. None is the first screen."""


def main(folder: Path) -> None:
    """Fly what is missing, open each report offline, and save its picture in 128 colours."""
    chromium = shutil.which("chromium") or sys.exit("Chromium is not installed.")
    for name, study in STUDIES.items():
        if not (folder / name).exists():
            study("nggm-inline", out=folder / name, report=False)
    with sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
        browser = playwright.chromium.launch(executable_path=chromium, args=offline)
        page = browser.new_page(viewport={"width": 1100, "height": 830}, device_scale_factor=1.25)
        for picture, (name, part) in PICTURES.items():
            page.goto(cosim.report(folder / name).as_uri())
            page.wait_for_selector("body[data-drawn]", timeout=120_000)
            image = Image.open(io.BytesIO((page.locator(part) if part else page).screenshot()))
            few = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            few.save(IMAGES / f"{picture}.png", optimize=True)
        browser.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch).resolve())
