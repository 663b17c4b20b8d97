"""Access logs, read once as a stream of cleaned batches, with every row accounted for.

Bytes pass through the stages in this order: `open`, `parse`, `clean`, `cells`. `reader` drives
the parsing and cleaning of one log, `stream` joins whole logs, and `feed` takes growing ones. A
stream ends as a `trace`, request by request, or is counted by slot for a problem. `urls` names
the contents, and `cache_log` holds what the cache did with each request.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
