"""A run's results as Python objects, tables and exported files."""
