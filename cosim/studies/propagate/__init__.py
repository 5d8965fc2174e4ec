"""One free-flying orbit through the FMUs of a run: `dragfree propagate` and `cosim.propagate`."""
