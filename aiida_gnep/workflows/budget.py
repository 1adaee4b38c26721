"""Keeps the reference method's work within a campaign's budget."""

import math
from collections.abc import Sequence
from typing import Self, TypeVar

from pydantic import Field, model_validator

from aiida_gnep.workflows.cost import Spent
from pygnep.formats.settings import Settings
from pygnep.frames import Frame

OVER_BUDGET = "not tried, since the budget was spent"
FIRST_SHARE = 0.5
"""A loop's starting structures may take this share of what the checks leave of the budget."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2

_Item = TypeVar("_Item")


class Allowance(Settings):
    """An allowance is what one step may spend. A limit that is None does not apply."""

    labels: int | None = Field(default=None, ge=0)
    core_hours: float | None = Field(default=None, ge=0)

    @property
    def is_spent(self) -> bool:
        return self.labels == 0 or self.core_hours == 0

    def after(self, spent: Spent, reserved: Sequence[Frame] = (), share: float = 1.0) -> "Allowance":
        """Returns a share of what is left, once the labels of the ``reserved`` structures are set aside."""
        labels, hours = self.labels, self.core_hours
        if labels is not None:
            labels = math.ceil(share * max(labels - spent.labels - len(reserved), 0))
        if hours is not None:
            hours = share * max(hours - spent.core_hours - spent.hours_for(len(reserved), sum(map(len, reserved))), 0)
        return Allowance(labels=labels, core_hours=hours)

    def covers(self, structures: Sequence[Frame], spent: Spent) -> bool:
        hours = spent.hours_for(len(structures), sum(map(len, structures)))
        is_short = self.labels is not None and self.labels < len(structures)
        return not (self.is_spent or is_short or (self.core_hours is not None and self.core_hours < hours))

    def affordable(self, items: Sequence[_Item]) -> list[_Item]:
        """Returns the items that may be labelled, in an order in which any first few are spread over them all."""
        return [items[n] for n in sorted(range(len(items)), key=lambda n: n * _GOLDEN_RATIO % 1)][: self.labels]


class Budget(Allowance):
    """The budget caps the work of the reference method, with that of the campaigns that this one continues."""

    labels: int | None = Field(default=None, ge=1)
    """The most single points to compute, for training and for checks. Those of the test of precision do not count."""
    core_hours: float | None = Field(default=None, gt=0)
    """No calculation starts once so many core-hours are spent. Those under way still finish."""

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.labels is None and self.core_hours is None:
            raise ValueError("give labels or core_hours, as in budget: {labels: 100}")
        return self
