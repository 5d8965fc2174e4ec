"""The world: time, frames, gravity, air, the spacecraft, and the files that describe them."""

__all__: list[str] = []
