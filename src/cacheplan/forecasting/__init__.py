"""Expected requests in the coming slots, learnt slot by slot from the ones before."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
