"""The hours on which relays are tried, and the rule that no event may end worse than it does today."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.estimation.sampling import LOWEST_LOAD
from fcuc_bench.model import Relay, System
from fcuc_bench.physics.dynamics import draw_factors
from fcuc_bench.physics.frequency import Hours
from fcuc_bench.physics.relays import DARK, PAST_LIMIT, setup_of, whole_events
from fcuc_bench.physics.stages import FIRST_BLOCK, with_settings
from fcuc_bench.testing.defeats import Defeat, Side, ValidHours, defeats, described, harm_of

# Hours to try relays on, each with its own dynamics, and what comes of their events.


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


# The rule that tuned relays must keep: no event that the tuning has tried ends worse than it does today.

_LEAST_DYNAMICS_ERROR = 0.1
# A setting is checked on every scheduled hour as filed, and under so many draws of wrong dynamics.
DRAWS = 10
_MARGIN_HZ = 0.05
_MOST_KEPT = 200
_ADDED = 12
_LOOKED_AT_HOURS = 2000
# A short search of valid hours starts from so many. A long one is the size of `worst_event`'s.
SHORT_SEARCH_HOURS = 3000
LONG_SEARCH_HOURS = 40_000
# As a share of the loss at the start. A guard that still fails costs more in the next round.
_FIRST_PENALTY = 0.01
_PENALTY_GROWTH = 1.6


def guarded_error(system: System) -> float:
    """Return the error in the dynamics that tuned relays must withstand: the system's own, and at least 10 %."""
    return max(system.dynamics_error, _LEAST_DYNAMICS_ERROR)


class Kept(NamedTuple):
    """By hour: the worst grade that each event may have, and what it costs if one is worse."""

    cases: Cases
    allowed: Ints
    penalty: Floats

    def take(self, rows: Ints) -> "Kept":
        return Kept(self.cases.take(rows), self.allowed[rows], self.penalty[rows])


class Guards:
    """The checks of a setting, and the few hard hours, `kept`, that stand in for them while a search runs.

    The kept hours are tried on the `strict` island, whose limits are a little nearer, so that hours like them hold too.

    Attributes:
        scheduled: The hours of the training and validation days.
        found: Every hour in which some setting has ended worse than today's. All must hold in the end.
        last_defeat: The last event that `pass_search` found.
    """

    def __init__(self, today: System, system: System, scheduled: Cases, rng: np.random.Generator) -> None:
        self.today = today
        self.system = system
        self.strict = _stricter(system)
        self.scheduled = scheduled
        self.rng = rng
        self.found = scheduled.take(np.arange(0))
        self.kept = self._guards_of(self.found)
        self.last_defeat: Defeat | None = None
        # It is the rare commitments that defeat a setting, so each commitment is drawn as often as any other.
        _, commitment, counts = np.unique(scheduled.dispatch_mw > 0, return_inverse=True, return_counts=True, axis=0)
        self._chances = 1 / counts[commitment.ravel()] / len(counts)

    def review(self, values: Floats, stopped: Floats) -> None:
        """After a round. Those that stopped most moves go to the front, so that the idle ones are dropped first."""
        cases, allowed, penalty = self.kept
        failing = (outcomes(self.system, cases, values).grade > allowed).any(axis=1)
        self.kept = Kept(cases, allowed, penalty * _PENALTY_GROWTH**failing).take(np.lexsort((-stopped, ~failing)))

    def add_from_schedules(self, values: Floats) -> None:
        """Keep scheduled hours that fail on the strict island, under drawn dynamics or at the ends of their range."""
        rows = min(_LOOKED_AT_HOURS, DRAWS * self.scheduled.rows)
        sample = self.scheduled.take(self.rng.choice(self.scheduled.rows, rows, p=self._chances))
        self._add(self._worse(self.strict, at_corners(sample, guarded_error(self.today), self.rng), values))
        self._add(self._worse(self.strict, self._drawn(sample), values))

    def add_defeats(self, relays: tuple[Relay, ...]) -> None:
        """Keep valid hours that fail on the strict island, which no schedule need have had."""
        found = self._search(dataclasses.replace(self.strict, relays=relays), "any", SHORT_SEARCH_HOURS)
        self._add(as_filed(found, self.scheduled.width))

    def pass_found(self, values: Floats) -> bool:
        """Return whether every hour that has defeated some setting holds. Those that fail are kept."""
        if self._worse(self.system, self.kept.cases, values).rows:
            return False
        worse = self._worse(self.system, self.found, values)
        self._keep(worse)
        return not worse.rows

    def pass_cases(self, cases: Cases, values: Floats) -> bool:
        """Return whether no event of these hours ends worse than today. Hours that fail are kept."""
        worse = self._worse(self.system, cases, values)
        self._add(worse)
        return not worse.rows

    def pass_schedules(self, values: Floats) -> bool:
        """Return whether the scheduled hours hold, as filed and under fresh draws. Hours that fail are kept."""
        return all(self.pass_cases(cases, values) for cases in self._filed_and_drawn())

    def pass_search(self, relays: tuple[Relay, ...], side: Side, swept_hours: int) -> bool:
        """Return whether a fresh search finds no valid hour that ends worse than today. Any that it finds are kept."""
        tuned = dataclasses.replace(self.system, relays=relays)
        found = self._search(tuned, side, swept_hours)
        if not len(found.dispatch_mw):
            return True
        self.last_defeat = described(tuned, harm_of(tuned, side, unless=self.today), found.take([0]))
        self._add(as_filed(found, self.scheduled.width))
        return False

    def _search(self, tuned: System, side: Side, swept_hours: int) -> Hours:
        space = searched_hours(tuned, self.scheduled)
        points = self.rng.random((swept_hours, space.dimensions))
        return defeats(space, harm_of(tuned, side, unless=self.today), points, self.rng)

    def _filed_and_drawn(self) -> Iterator[Cases]:
        yield self.scheduled
        for _ in range(DRAWS):
            yield self._drawn(self.scheduled)

    def _drawn(self, cases: Cases) -> Cases:
        return drawn(cases, guarded_error(self.today), int(self.rng.integers(2**62)))

    def _worse(self, system: System, cases: Cases, values: Floats) -> Cases:
        grade = outcomes(system, cases, values).grade
        failing = cases.take(rows := np.flatnonzero(grade.any(axis=1)))
        return failing.take(np.flatnonzero((grade[rows] > outcomes(self.today, failing).grade).any(axis=1)))

    def _guards_of(self, cases: Cases) -> Kept:
        return Kept(cases, outcomes(self.today, cases).grade, np.full(cases.rows, _FIRST_PENALTY))

    def _add(self, cases: Cases) -> None:
        self.found = joined([self.found, cases])
        self._keep(cases)

    def _keep(self, cases: Cases) -> None:
        new = self._guards_of(cases.take(self.rng.permutation(cases.rows)[:_ADDED]))
        both = Kept(
            joined([new.cases, self.kept.cases]),
            np.concatenate([new.allowed, self.kept.allowed]),
            np.concatenate([new.penalty, self.kept.penalty]),
        )
        self.kept = both.take(np.arange(min(both.cases.rows, _MOST_KEPT)))


def searched_hours(system: System, scheduled: Cases) -> ValidHours:
    """Return the valid hours with static reserve, over `worst_event`'s usual range of demand and the scheduled one."""
    demand_mw = np.append(scheduled.series_mw[:, 0], [LOWEST_LOAD * system.scale_mw, system.scale_mw])
    return ValidHours(system, float(demand_mw.min()), float(demand_mw.max()), static_reserve=True)


def _stricter(system: System) -> System:
    limits, trips = system.limits, system.protection.on(system)
    nearest_hz = min(system.nominal_hz - max(limits.sustained_hz, trips.under_hz), trips.over_hz - system.nominal_hz)
    margin_hz = min(_MARGIN_HZ, nearest_hz / 10)
    return dataclasses.replace(
        system,
        limits=dataclasses.replace(
            limits, lowest_hz=limits.lowest_hz + margin_hz, sustained_hz=limits.sustained_hz + margin_hz
        ),
        protection=dataclasses.replace(
            system.protection, under_hz=trips.under_hz + margin_hz, over_hz=trips.over_hz - margin_hz
        ),
    )
