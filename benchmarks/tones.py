"""Count the tones that the verdicts miss or invent, and measure the estimate's scatter.

python benchmarks/tones.py [--tones N] [--spectra N]
"""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from cosim.verdicts.judges import AT_AN_END
from tests.cosim.verdicts.synthetic import BANDS, FLAT, STEEP, judge, noise, random_tones


def count_tones(band: str, count: int, background: float) -> None:
    """Print how tones at twice the bound fare over white noise at a share of the bound."""
    trials = list(random_tones(band, count, background))
    failed = sum(verdict.verdict == "fail" for verdict, _, _ in trials)
    errors = [
        (abs(verdict.tone.frequency_hz - frequency) / 1e-4, abs(verdict.tone.amplitude / size - 1))
        for verdict, frequency, size in trials
        if verdict.tone
    ]
    lines, share = np.max(errors, axis=0)
    print(
        f"{band}, noise at {background}: {failed} of {count} fail, {len(errors)} name the tone; "
        f"worst error {lines:.2f} lines and {share:.1%}"
    )


def count_false_tones(band: str, count: int) -> None:
    """Print how often noise at 0.7 of a bound of its own shape is taken for a tone."""
    (edges, step), random = BANDS[band], np.random.default_rng(1)
    for name, density in (("white", FLAT), ("steep", STEEP)):
        records = (noise(random, density, step, 0.7) for _ in range(count))
        verdicts = [judge(values, edges, density, step) for values in records]
        false = sum(bool(verdict.tone) or "tone" in verdict.reason for verdict in verdicts)
        events = sum(verdict.reason == AT_AN_END for verdict in verdicts)
        worst = [1 / verdict.margin / 0.7 for verdict in verdicts]
        print(
            f"{band}, {name} noise: {false} false tones and {events} false events in {count} "
            f"spectra; the worst bin reads {np.mean(worst):.3f} +- {np.std(worst):.3f} of the truth"
        )


def main() -> None:
    """Run both counts. The high band has ten times the samples, and gets fewer spectra."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tones", type=int, default=200)
    parser.add_argument("--spectra", type=int, default=4000)
    options = parser.parse_args()
    for background in (0.2, 0.7):
        for band in BANDS:
            count_tones(band, options.tones, background)
    count_false_tones("science", options.spectra)
    count_false_tones("GOCE high", options.spectra // 20)


if __name__ == "__main__":
    main()
