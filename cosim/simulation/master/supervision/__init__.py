"""Fly users' FMUs in another process, and watch it."""
