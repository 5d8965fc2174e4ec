"""Filters that give unit normal draws a wanted one-sided amplitude spectral density (ASD)."""

import math

import casadi as ca

from orbit.maths.symbols import Expr


def white_sigma(density: Expr, step_s: float) -> Expr:
    """Return the standard deviation of samples whose ASD is flat at `density`."""
    return density * math.sqrt(0.5 / step_s)


def pole(corner_hz: Expr, step_s: float) -> Expr:
    """Return the discrete eigenvalue of a first-order corner."""
    return ca.exp(-2 * math.pi * corner_hz * step_s)


def drifting(memory: Expr, draw: Expr, rise: Expr, level: Expr) -> tuple[Expr, Expr]:
    """Return the next memory and a sample with an ASD of sqrt(1 + (f_rise / f)^2) times white.

    `rise` is the pole of that corner. Below the one of `level` the rise stops, so that the variance
    stays bounded. One draw serves both parts: the filter is the spectral factor of their sum.
    """
    return level * memory + draw, (1 + level) / (1 + rise) * (draw + (level - rise) * memory)


def low_pass(state: Expr, value: Expr, eigenvalue: Expr) -> Expr:
    """Advance a first-order filter of unit gain."""
    return value + eigenvalue * (state - value)
