"""A linear analysis, shown in a terminal, a notebook and a page."""
