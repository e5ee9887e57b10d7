"""A race among candidate hours. All are annealed a little, and the most promising ever longer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.dispatch.annealing import Cooling, anneal
from fcuc_bench.baselines.dispatch.ranges import Boxes
from fcuc_bench.baselines.search.commitments import Commitments
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints

_TRIALS_A_LOOK_AT_THE_CLOCK = 5000


@dataclass(frozen=True, eq=False)
class Candidates:
    """A row for each, sorted by hour: where its units may move, its batteries' levels, and its best dispatch so far."""

    hour: Ints
    boxes: Boxes
    level_mwh: Floats
    dispatch_mw: Floats
    cost_eur: Floats

    def take(self, rows: Ints) -> "Candidates":
        parts = self.level_mwh[rows], self.dispatch_mw[rows], self.cost_eur[rows]
        return Candidates(self.hour[rows], self.boxes.take(rows), *parts)

    def joined(self, other: "Candidates") -> "Candidates":
        boxes = Boxes._make(map(np.concatenate, zip(self.boxes, other.boxes, strict=True)))
        hour, level_mwh, dispatch_mw, cost_eur = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("hour", "level_mwh", "dispatch_mw", "cost_eur")
        )
        return Candidates(hour, boxes, level_mwh, dispatch_mw, cost_eur).take(np.argsort(hour, kind="stable"))

    @property
    def commitments(self) -> Commitments:
        return Commitments(self.hour, self.boxes.high_mw > 0, self.cost_eur)


class Heat(NamedTuple):
    """A round of the race, for so many candidates an hour. If it `borrows`, they first try other hours' dispatches."""

    kept: int
    cooling: Cooling
    borrows: bool = False


@dataclass(frozen=True, eq=False)
class Annealer:
    """`effort` scales every count of trials."""

    scenario: Scenario
    rng: np.random.Generator
    effort: float

    def improve(
        self, own: Candidates, rows: Ints, cooling: Cooling, budget: Budget, start_mw: Floats | None = None
    ) -> None:
        """Anneal these rows in their order while time lasts, from their best or from the units' `start_mw`."""
        system = self.scenario.system
        cooling = cooling._replace(trials=round(cooling.trials * self.effort))
        batches = len(rows) * (cooling.trials + 2) // _TRIALS_A_LOOK_AT_THE_CLOCK + 1
        for batch in np.array_split(np.arange(len(rows)), min(batches, max(len(rows), 1))):
            if budget.left_s <= 0:
                return
            part = own.take(rows[batch])
            if start_mw is not None:
                part.dispatch_mw[:, system.unit_columns] = part.boxes.nearest(start_mw[batch])
            series_mw = self.scenario.series_mw[part.hour]
            cost_eur = anneal(*pack(system), part.boxes, series_mw, part.level_mwh, part.dispatch_mw, cooling, self.rng)
            better = cost_eur < part.cost_eur
            own.dispatch_mw[rows[batch][better]] = part.dispatch_mw[better]
            own.cost_eur[rows[batch][better]] = cost_eur[better]

    def race(self, own: Candidates, heats: list[Heat], places: Callable[[Candidates], Ints], budget: Budget) -> None:
        """`places` ranks each hour's candidates from 0, by what they cost so far."""
        for done, heat in enumerate(heats):
            place = places(own)
            rows = np.argsort(place, kind="stable")[: np.count_nonzero(place < heat.kept)]
            share = budget.share(min(1.3 / (len(heats) - done), 1.0))
            if heat.borrows:
                self._borrow(own, rows, share)
            self.improve(own, rows, heat.cooling, share)

    def _borrow(self, own: Candidates, rows: Ints, budget: Budget) -> None:
        """What suits a commitment in one hour often suits it in the hours nearest in load."""
        online: Bools = own.boxes.high_mw[rows] > 0
        kind = np.unique(online, axis=0, return_inverse=True)[1].ravel()
        order = np.lexsort((own.boxes.least_mw[rows], kind))
        for shift in (1, -1, 2, -2):
            alike = kind[order] == np.roll(kind[order], shift)
            start_mw = own.dispatch_mw[rows[np.roll(order, shift)[alike]], self.scenario.system.unit_columns]
            self.improve(own, rows[order[alike]], Cooling(8, 0.0), budget, start_mw)
