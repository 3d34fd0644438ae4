"""A set-up as it was given, and what its fit found besides the image."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..experiment.case import Case
from ..measurement.data import Data
from ..measurement.scan import Scan

Sets = Sequence[Data | Scan]


class SetUp(NamedTuple):
    """`summary` is that of the result."""

    case: Case
    sets: Sets
    summary: dict[str, Any]

    @property
    def fit(self) -> dict[str, Any]:
        """The report of the second stage, if its image was kept."""
        report = self.summary.get("second_stage", {})
        return report if report.get("kept") else {}

    @property
    def factor(self) -> float:
        """That on mu_s."""
        return self.fit.get("scattering_factor", 1.0)

    @property
    def fitted(self) -> bool:
        """Whether the second stage ran."""
        return "second_stage" in self.summary
