"""Requirements, and the streaming estimators that judge a run against them."""

from cosim.verdicts.observations import Figure, Finding, Observation
from cosim.verdicts.requirement import Requirement, Verdict, per_axis

__all__ = ["Figure", "Finding", "Observation", "Requirement", "Verdict", "per_axis"]
