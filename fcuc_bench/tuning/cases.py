"""Hours to try relays on, each with its own dynamics, and what comes of their events."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fcuc_bench.frequency import Hours
from fcuc_bench.kernels.dynamics import draw_factors
from fcuc_bench.kernels.stages import FIRST_BLOCK, with_settings
from fcuc_bench.shedding.relays import DARK, PAST_LIMIT, setup_of, whole_events
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import System


class Cases(NamedTuple):
    """A row each. `factors` are as in `kernels.dynamics`."""

    dispatch_mw: Floats
    series_mw: Floats
    level_mwh: Floats
    factors: Floats

    @property
    def rows(self) -> int:
        return len(self.dispatch_mw)

    @property
    def width(self) -> int:
        return int(self.factors.shape[2])

    def take(self, rows: Ints) -> "Cases":
        return Cases._make(part[rows] for part in self)


class Outcomes(NamedTuple):
    """By row and event, as in `WholeEvents`. `opened` is by row and block: whether any event opens it."""

    shed_mw: Floats
    grade: Ints
    lowest_hz: Floats
    highest_hz: Floats
    opened: Bools

    def take(self, rows: Ints) -> "Outcomes":
        return Outcomes._make(part[rows] for part in self)

    def put(self, rows: Ints, found: "Outcomes") -> None:
        for part, new in zip(self, found, strict=True):
            part[rows] = new


def joined(parts: Iterable[Cases]) -> Cases:
    return Cases._make(map(np.concatenate, zip(*parts, strict=True)))


def as_filed(hours: Hours, width: int) -> Cases:
    """`width` is no less than the number of units, or of blocks."""
    return Cases(*hours, np.ones((len(hours.dispatch_mw), 3, width)))


def drawn(cases: Cases, error: float, seed: int) -> Cases:
    """Each row with wrong dynamics of its own."""
    factors = [draw_factors(error, row, seed, cases.width) for row in range(cases.rows)]
    return cases._replace(factors=np.reshape(factors, cases.factors.shape))


def at_corners(cases: Cases, error: float, rng: np.random.Generator) -> Cases:
    """Each row with all inertia, all gains and all blocks at one end of their range or the other."""
    return cases._replace(factors=cases.factors * (1 + rng.choice([-error, error], (cases.rows, 3, 1))))


def outcomes(system: System, cases: Cases, values: Floats | None = None, hasty: bool = False) -> Outcomes:
    """Under the system's stages, or under those stages with other `values` of frequency, RoCoF and delay."""
    setup = setup_of(system)._replace(hasty=hasty)
    setup = setup if values is None else with_settings(setup, system.nominal_hz, values)
    events = whole_events(system, *cases[:3], setup, factors=cases.factors)
    opened = np.asarray((events.acts_s[..., FIRST_BLOCK:] < np.inf).any(axis=1))
    return Outcomes(events.shed_mw, events.grade, events.lowest_hz, events.highest_hz, opened)


def yearly_loss_mw(system: System, cases: Cases, found: Outcomes) -> Floats:
    """The customers' MW that a year of each hour is expected to lose.

    A blackout counts as in the score, and an event that passes a limit as all demand.
    """
    lost_mw = np.where(found.grade == PAST_LIMIT, cases.series_mw[:, :1], found.shed_mw)
    lost_mw *= np.where(found.grade == DARK, system.protection.blackout_factor, 1)
    return np.asarray((lost_mw * system.events.outages_per_year * system.events.count).sum(axis=1))
