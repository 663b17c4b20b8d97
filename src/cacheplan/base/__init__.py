"""What every other package uses: errors, units, the slot clock, arrays and the kernel compiler."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
