"""Rows of the table of results."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Row:
    measure: str
    value: float
    unit: str
    detail: str
    must: float | None
    goal: float | None = None
    lower_is_better: bool = False

    @classmethod
    def of_ratios(
        cls,
        measure: str,
        ratios: NDArray[np.float64],
        detail: str,
        must: float | None,
        goal: float | None,
        lower_is_better: bool = False,
    ) -> Self:
        """The median, with the quartiles to show how steady the machine was."""
        low, middle, high = np.percentile(ratios, [25, 50, 75])
        unit = f"x ({low:.3g} to {high:.3g})"
        return cls(measure, middle, unit, detail, must, goal, lower_is_better)

    @property
    def verdict(self) -> str:
        if self.must is None:
            return ""
        met = self.value <= self.must if self.lower_is_better else self.value >= self.must
        return "met" if met else "MISSED"

    def __str__(self) -> str:
        cells = [self.measure, f"{self.value:.3g} {self.unit}", self.detail]
        cells += ["" if target is None else f"{target:g}" for target in (self.must, self.goal)]
        return "| " + " | ".join([*cells, self.verdict]) + " |"


def ms(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f} ms" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"
