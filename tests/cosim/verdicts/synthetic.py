"""Records of known spectrum, judged as a run's would be. benchmarks/tones.py uses them too."""

from fractions import Fraction

import numpy as np

from cosim.verdicts import Requirement
from cosim.verdicts.judges import Progress, SpectrumJudge
from cosim.verdicts.spectrum import SEGMENT_S, Welch, decimation_for
from cosim.verdicts.stream import Clock, Stream
from orbit.readers.curve import Curve

SHORTEST_S = 55_000
"""The shortest record that gets a verdict, and so the one with the most scatter."""
BANDS = {
    "science": ((1e-3, 0.1), Fraction(1)),
    "GOCE low": ((1e-3, 5e-3), Fraction(1)),
    "GOCE middle": ((5e-3, 0.1), Fraction(1)),
    "GOCE high": ((0.1, 5.0), Fraction(1, 10)),
}
"""Each band of the built-in requirements, with a step that samples it."""
FLAT = Curve((1e-4, 5.0), (1.0, 1.0))
STEEP = Curve((3e-4, 5.0), (1.0, (3e-4 / 5.0) ** 2))
"""Falls with the square of the frequency, as the drag does above its corners."""
NOISE_BANDWIDTH_LINES = 2.0044
"""Of the four-term Blackman-Harris window: Harris (1978), table I, gives 2.00."""


def noise(random, density, step=Fraction(1), scale=1.0):
    """Return Gaussian noise whose one-sided amplitude density is `scale` times a curve."""
    rows = int(SHORTEST_S / step) + 1
    length = 2 ** rows.bit_length()
    shape = scale * density(np.fft.rfftfreq(length, float(step))) / np.sqrt(2 * float(step))
    return np.fft.irfft(np.fft.rfft(random.standard_normal(length)) * shape)[:rows]


def amplitude_for(density):
    """Return the amplitude of the sine that has this density in its line."""
    return density * np.sqrt(2 * NOISE_BANDWIDTH_LINES / SEGMENT_S)


def sine(amplitude, frequency_hz, phase=0.0, step=Fraction(1)):
    time = np.arange(int(SHORTEST_S / step) + 1) * float(step)
    return amplitude * np.sin(2 * np.pi * frequency_hz * time + phase)


def judge(values, band=(1e-3, 0.1), curve=None, step=Fraction(1)):
    """Judge against a curve, or against a flat bound of 1."""
    values, clock = values.reshape(len(values), -1), Clock(step)
    size, bound = values.shape[1], 1.0 if curve is None else float(curve(band).min())
    requirement = Requirement(
        "r", "sat1", "p", None, "spectrum", bound, "m/sqrt(Hz)", band, curve=curve
    )
    decimation = decimation_for(clock.step_s, band[1])
    welch = Welch(clock, size, clock.rows(0, None), SEGMENT_S, decimation)
    stream = Stream(clock, size)
    stream.consumers.append(welch)
    stream.push(values)
    stream.flush()
    progress = Progress(clock.time(len(values) - 1), complete=True)
    return SpectrumJudge(requirement, welch, SEGMENT_S, 0.0).verdict(progress)


def random_tones(name, count, background, seed=0):
    """Yield the verdict on tones at twice the bound in their line, and the tones themselves."""
    (band, step), random = BANDS[name], np.random.default_rng(seed)
    for number in range(count):
        # Long records are costly, so ten tones share one noise.
        if number % 10 == 0:
            floor = noise(random, FLAT, step, background)
        frequency = np.exp(random.uniform(*np.log(band)))
        values = floor + sine(amplitude_for(2), frequency, random.uniform(0, 2 * np.pi), step)
        yield judge(values, band, step=step), frequency, amplitude_for(2)
