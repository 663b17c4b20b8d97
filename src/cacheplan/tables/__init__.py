"""Read tables and TOML files as people save them, with errors that name the line."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
