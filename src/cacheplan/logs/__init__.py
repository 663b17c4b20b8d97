"""Access logs, read once as a stream of cleaned batches, with every row accounted for.

Bytes pass through the stages in this order: `open`, `unwrap`, `parse`, `clean`, `place`. `stream`
drives them for whole logs, and `feed` for growing ones. A stream's batches end as a `trace`,
request by request, or counted by slot in a `problem`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
