"""Signs that the wrong field was taken as the client. Only hashes of clients are kept."""

from collections import Counter

import polars as pl

from cacheplan.base import counted, format_share
from cacheplan.logs.accounting import Accounting, SkipReason
from cacheplan.logs.parse.columns import column_flag
from cacheplan.logs.place.areas import Areas

_NEARLY_ALL = 0.9
_LEAST_ROWS = 5
_CLIENTS_TALLIED = 16


class ClientWatch:
    def __init__(self, areas: Areas) -> None:
        self._areas = areas
        self._uncovered: list[pl.Series] = []
        self._busiest: Counter[int] = Counter()
        self._rows = self._asking = 0

    def add(self, rows: pl.DataFrame) -> None:
        """Clients matter only to a coverage, and to ranges."""
        if "client" not in rows.columns:
            return
        if self._areas.coverage:
            uncovered = rows["client"].filter(rows["fate"] == SkipReason.UNCOVERED_CLIENT)
            self._uncovered.append(uncovered.hash().unique())
            if sum(map(len, self._uncovered)) >= 2 * len(self._uncovered[0]):
                self._uncovered = [pl.concat(self._uncovered).unique()]
        elif not rows["ranged"].any():
            return
        clients = rows["client"].filter(rows["requests"] > 0).hash()
        self._rows += int((rows["fate"] == SkipReason.USED).sum())
        self._asking += len(clients)
        # If one client has nearly all rows, it is among any three rows of most batches.
        for client in set(clients.gather_every(len(clients) // 3 + 1)):
            self._busiest[client] += int((clients == client).sum())
        self._busiest = Counter(dict(self._busiest.most_common(_CLIENTS_TALLIED)))

    def remark(self, accounting: Accounting, forwarded: str | None) -> None:
        """`forwarded` names a column of the logs that has the client behind a proxy."""
        accounting.uncovered_clients = (
            pl.concat(self._uncovered).n_unique() if self._uncovered else 0
        )
        flag = column_flag("client", forwarded or "NAME")
        mend = f"if the field is a proxy's address, name the right one with {flag} (see --preview)"
        if accounting.uncovered_clients:
            accounting.warn(
                f"left out {counted(accounting.skipped['uncovered_client'], 'row')} from "
                f"{counted(accounting.uncovered_clients, 'client')} that no cell covers"
            )
        if self._rows < _LEAST_ROWS:
            return
        if (
            share := max(self._busiest.values(), default=0) / max(_LEAST_ROWS, self._asking)
        ) > _NEARLY_ALL:
            accounting.warn(f"{format_share(share, 0)} of the requests have one client; {mend}")
        if (share := self._areas.rows_of_everyone_else / self._rows) > _NEARLY_ALL:
            accounting.warn(
                f"{format_share(share, 0)} of the requests fall to '*' in the coverage; check that "
                f"it names the log's clients, or {mend}"
            )
