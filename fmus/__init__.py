"""One declaration per FMU, and the builders that turn a declaration into an FMU."""

import lazy_loader

# `__init__.pyi` lists the names. They load on first use, as every Python FMU imports this package.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
