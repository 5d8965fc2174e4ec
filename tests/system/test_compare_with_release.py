"""The script that holds this checkout against a release. Here the checkout stands in for both."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "compare_with_release.py"


def test_a_move_is_given_in_standard_deviations_between_seeds():
    against_spread = runpy.run_path(str(SCRIPT))["against_spread"]
    flights = [({"a": old + 1, "b": old}, {"a": old, "b": old}) for old in (8.0, 10.0, 12.0)]
    assert against_spread(flights).endswith("median 0.25, at most 0.50 (a)")


@pytest.mark.slow
def test_a_changed_density_shows_in_the_signals_and_the_verdicts(tmp_path):
    # The stand-in takes the 3-hourly ap, which the script turns off for the checkout.
    arguments = [sys.executable, tmp_path, "--stored", "--seeds", "1", "--only", "inline-faults"]
    done = subprocess.run([sys.executable, SCRIPT, *arguments], capture_output=True, text=True)
    assert done.returncode == 1, done.stderr
    assert "verdicts move by at most" in done.stdout
    assert "environment1/density" in done.stdout
