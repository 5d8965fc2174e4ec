"""The manual's commands work as printed, and its links lead somewhere.

Sections whose results are checked further have their tests beside those of their subject.
"""

import re
import shutil

import pytest

from tests.manual import ROOT, Excerpt

QUICK = [
    ("hardware", "Thrusters"),
    ("input-files",),
    ("own-control", "A whole unit in Python"),
    ("own-fmu",),
    ("verification", "Judge data from anywhere"),
]
SLOW = [
    ("tutorial",),
    ("hardware", "nggm-2032"),
    ("verdicts",),
    ("campaigns", "Monte Carlo"),
    ("campaigns", "Sweeps"),
    ("analysis", "Analyse a design"),
    ("analysis", "Tuning"),
    ("flight-code", "Export the library"),
    ("flight-code", "Fly it on a processor"),
    ("verification", "The verification matrix"),
    ("science",),
    ("gnc", "Outages and tumbles"),
    ("gnc", "Allocation"),
    ("gnc", "Formation control"),
    ("gnc", "GOCE"),
    ("environment",),
]
SOURCES = ["orbit", "gnc", "fmus", "cosim", "tests", "benchmarks", "scripts", "examples", ".ci"]
TEXT_SUFFIXES = {"", ".py", ".pyi", ".toml", ".md", ".html", ".ipynb", ".c", ".h", ".mo", ".mos"}


@pytest.fixture
def beside_the_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "place", QUICK + [pytest.param(place, marks=pytest.mark.slow) for place in SLOW], ids=": ".join
)
def test_each_command_ends_as_the_page_says(place, beside_the_examples):
    Excerpt(*place).run_commands()


def assert_leads_somewhere(path, anchor):
    assert path.exists(), path
    if anchor:
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
        anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
        assert anchor in anchors, path


@pytest.mark.parametrize(
    "page", [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_each_link_leads_to_a_file_and_a_heading(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    for target, anchor in links:
        assert_leads_somewhere(page.parent / target if target else page, anchor)


def test_each_page_that_the_source_names_exists_with_its_heading():
    files = [file for folder in SOURCES for file in (ROOT / folder).rglob("*")]
    texts = [f.read_text("latin-1") for f in files if f.is_file() and f.suffix in TEXT_SUFFIXES]
    named = set(re.findall(r"(docs/[\w-]+\.md)#?([\w-]*)", "\n".join(texts)))
    assert named
    for page, anchor in named:
        assert_leads_somewhere(ROOT / page, anchor)


@pytest.mark.slow
def test_the_readmes_example_works(dragfree_run, tmp_path, monkeypatch):
    page, example = (ROOT / "README.md").read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], example)
    assert example["result"].passed
    example["test_a_heavier_satellite"](dragfree_run)


@pytest.mark.slow
def test_the_example_tests_pass_on_the_example_design(dragfree_run, monkeypatch):
    monkeypatch.chdir(ROOT / "examples" / "ci_suite")
    example = Excerpt("verification", "Test in CI").run_python()
    example["test_every_requirement_passes"](dragfree_run)
    example["test_roll_under_an_active_sun"](dragfree_run)


@pytest.mark.slow
def test_a_component_steps_without_an_fmu():
    example = Excerpt("architecture", "Equations are written once").run_python()
    assert example["gnc"]["thrust_command"].min() > 0
