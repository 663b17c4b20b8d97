"""Plan what edge caches fetch, refresh and drop, with a proven bound on the best cost."""

import lazy_loader

__version__ = "1.1.0"

# Here and in each package, `__init__.pyi` lists the names that others may import. They load on
# first use, so that `cacheplan --help` pays for neither NumPy nor Polars.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
