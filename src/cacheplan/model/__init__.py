"""The problem, plans and their cost: arrays and rules, with no file I/O."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
