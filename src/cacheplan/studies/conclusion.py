"""What the results of `tune` and `backtest` have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import polars as pl

from cacheplan.logs import Accounting
from cacheplan.policies import PolicyFile, write_policy
from cacheplan.studies.verdict import Verdict
from cacheplan.tables import StrPath


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Conclusion(ABC):
    verdict: Verdict
    policy_file: PolicyFile
    accounting: Accounting
    assumed: list[str]

    @property
    @abstractmethod
    def table(self) -> pl.DataFrame:
        """A row for each policy or setting that was scored."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """What the command prints with `--json`."""

    def write_policy(self, path: StrPath) -> None:
        """For `cacheplan run --policy` and `cacheplan varnish-config --policy`."""
        write_policy(self.policy_file, path)

    def __repr__(self) -> str:
        return str(self.verdict)

    def _repr_html_(self) -> str:
        return self.verdict.html(self.table)
