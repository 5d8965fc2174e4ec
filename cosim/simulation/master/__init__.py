"""The multi-rate master: it steps a system of FMUs and streams the probed outputs in chunks."""
