"""Readers for the files that users bring."""

import lazy_loader

# Reading a scenario needs only `text`, and should not wait for the orbit readers' imports.
__getattr__, _, __all__ = lazy_loader.attach(
    __name__, [], {"orbits": ["StartState", "start_states"]}
)
