"""The flight software's records, on numbers."""

from dataclasses import replace

import casadi as ca


def at_start(kind, **given):
    """Return a record with its start values, or those that are given, as CasADi's matrices."""
    return kind(**{name: ca.DM(x) for name, x in vars(replace(kind(), **given)).items()})
