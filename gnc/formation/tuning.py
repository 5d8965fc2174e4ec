"""The settings of formation control. A speed g stands for the eigenvalue 1 - g, per orbit."""

from dataclasses import dataclass

from orbit.maths.symbols import Expr, quantity, switch

LAWS = ("off", "along-track", "paper")
"""A law's number is its place here."""
PAPER = LAWS.index("paper")


@dataclass(frozen=True)
class FormationTuning:
    """The paper gives only `paper_damping`; the other values are dragfree's own."""

    predictor_speed: Expr = quantity(
        (0.2, 0.02, 0.2), "1", "Of the predictors of height difference, altitude and distance", 0, 1
    )
    altitude_speed: Expr = quantity(0.01, "1", "Of the altitude loop, in both laws", 0, 1)
    height_gain: Expr = quantity(0.14, "1", "Along-track law: on the height difference", 0, 1)
    distance_gain: Expr = quantity(1.3e-4, "1", "Along-track law: on the distance", 0, 0.03)
    mean_limit: Expr = quantity(
        2e-7, "m/s2", "Of the command common to the pair; it must exceed the common bias", 0
    )
    differential_limit: Expr = quantity(7e-7, "m/s2", "Of the leader's less the trailer's", 0)
    damper_gain: Expr = quantity(
        (2e-9, 5e-9), "1/s2", "Along-track law: on the vertical and the lateral swing", 0, 1e-6
    )
    damper_limit: Expr = quantity(
        (1.5e-7, 6e-7), "m/s2", "Amplitudes of those two differential commands", 1e-15
    )
    paper_speed: Expr = quantity(0.2, "1", "Paper's law: gamma_x and gamma_d", 0, 1)
    paper_damping: Expr = quantity(2.8e-7, "1/s", "Paper's law: zeta_d, on the distance rate", 0)
    paper_limited: Expr = switch(False, "Hold the paper's law to the two limits too")
    gate: Expr = quantity(100, "m", "Jump of a formation variable that marks a GNSS outlier", 0)
