"""Plan what edge caches fetch, refresh and drop, with a proven bound on the best cost."""

import lazy_loader

from cacheplan.base import with_fork_guards

__version__ = "1.2.0"

# Here and in each package, `__init__.pyi` lists the names that others may import. They load on
# first use, so that `cacheplan --help` pays for neither NumPy nor Polars.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = with_fork_guards(_load, __name__)
