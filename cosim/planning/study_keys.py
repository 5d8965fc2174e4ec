"""The keys that only a study reads. They change no plan."""

import math

from cosim.scenario import Key

_SPREADS = tuple(
    Key(
        f"tuning.{name}",
        f"Relative uncertainty of {what}, for tune",
        "quantity",
        spread,
        "1",
        0,
        0.99,
    )
    for name, what, spread in (
        ("gain_spread", "the gain from command to reading", 0.1),
        ("lag_spread", "thrusters.lag", 0.5),
        ("filter_spread", "accelerometer.filter_corner", 0.2),
    )
)

KEYS = (
    Key("dispersion", "The distribution from which a campaign draws each of these keys", "raw"),
    *_SPREADS,
    Key(
        "analysis.phase_margin",
        "The least that analyse and tune accept of any loop",
        "quantity",
        math.radians(30),
        "rad",
        0,
        math.pi,
        usual_unit="deg",
    ),
    Key(
        "analysis.gain_margin_db",
        "The least that they accept, both down and up, in dB",
        "quantity",
        6.0,
        "1",
        0,
        40,
    ),
)
