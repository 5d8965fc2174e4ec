"""All that knows an older format. Every other module reads and writes today's format alone.

Format 1 was written by two releases that both called themselves 0.1.0, the commits 72ca6ac and
3d74643. Only the keys that a file has tell them apart.

The functions here take plain data, as TOML or JSON gives it, and return it in today's format.
"""

FORMAT_VERSION = 2
"""The version of scenario files and of all stored results. Raising it needs a migration here."""
