"""Scenarios: their keys, and how they are read, checked and written."""

from cosim.scenario.keys import DEFAULT_EPOCH
from cosim.scenario.resolved import Scenario
from fmus.keys import Key

__all__ = ["DEFAULT_EPOCH", "Key", "Scenario"]
