"""Scenarios, the master, verdicts and the command line."""

__all__: list[str] = []
