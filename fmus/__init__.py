"""One declaration per FMU, and the builders that turn a declaration into an FMU."""

__all__: list[str] = []
