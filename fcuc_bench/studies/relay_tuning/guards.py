"""Check that no event ends worse under new relay settings than it does today, and remember the hours where one does.

An event ends worse if its grade rises (0 held, 1 past a frequency limit, 2 blackout). The full checks are slow, so
while a search runs a few hard hours, the guards, stand in for them. `values` are settings, with a row for each relay
stage: its frequency, its RoCoF threshold and its delay.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.estimation.sampling import LOWEST_LOAD
from fcuc_bench.model import Relay, System
from fcuc_bench.physics.frequency import Hours
from fcuc_bench.studies.relay_tuning.cases import (
    Cases,
    guarded_error,
    join_cases,
    nominal_cases,
    simulate,
    with_drawn_dynamics,
)
from fcuc_bench.testing.defeats import Defeat, Side, ValidHours, describe_defeat, find_defeats, harm_function

# A short search of valid hours starts from so many. A long one is the size of `worst_event`'s.
SHORT_SEARCH_HOURS = 3000
LONG_SEARCH_HOURS = 40_000
# Settings are checked on every scheduled hour with the dynamics on file, and under so many draws of wrong dynamics.
_CHECKED_DRAWS = 10
_STRICT_MARGIN_HZ = 0.05
_MOST_GUARDS = 200
_MOST_NEW_GUARDS = 12
_MOST_SAMPLED_HOURS = 2000
# As a share of the loss at the start. A guard that still fails costs more in the next round.
_FIRST_PENALTY = 0.01
_PENALTY_GROWTH = 1.6


class Guards(NamedTuple):
    """Hard hours, the worst grade that each of their events may have, and each hour's penalty if one is worse."""

    cases: Cases
    allowed_grade: Ints
    penalty: Floats

    def take(self, rows: Ints) -> "Guards":
        return Guards(self.cases.take(rows), self.allowed_grade[rows], self.penalty[rows])


class SafetyChecks:
    """The checks of new settings. Each `passes_` method makes guards of some of the hours that fail it.

    Attributes:
        today: The island as it is.
        system: The island with the stages that are being tuned.
        strict: `system` with slightly nearer limits. Guards are tried on it, so that hours like them hold too.
        scheduled: The hours of the training and validation days.
        failures: Every hour in which some settings have ended worse than today's. All must hold in the end.
        last_defeat: The last event that `passes_search` found.
    """

    def __init__(self, today: System, system: System, scheduled: Cases, rng: np.random.Generator) -> None:
        self.today = today
        self.system = system
        self.strict = _with_stricter_limits(system)
        self.scheduled = scheduled
        self.rng = rng
        self.failures = scheduled.take(np.arange(0))
        self.guards = self._new_guards(self.failures)
        self.last_defeat: Defeat | None = None
        # It is the rare commitments that defeat a setting, so each commitment is drawn as often as any other.
        _, commitment, counts = np.unique(scheduled.dispatch_mw > 0, return_inverse=True, return_counts=True, axis=0)
        self._probabilities = 1 / counts[commitment.ravel()] / len(counts)

    def reweigh_guards(self, values: Floats, stopped_moves: Floats) -> None:
        """Raise the penalties of guards that still fail, and sort the idle ones to the back, to be dropped first."""
        cases, allowed_grade, penalty = self.guards
        failing = (simulate(self.system, cases, values).grade > allowed_grade).any(axis=1)
        order = np.lexsort((-stopped_moves, ~failing))
        self.guards = Guards(cases, allowed_grade, penalty * _PENALTY_GROWTH**failing).take(order)

    def guard_scheduled_hours(self, values: Floats) -> None:
        """Add scheduled hours that fail on the strict island, with dynamics at the ends of their range or drawn."""
        size = min(_MOST_SAMPLED_HOURS, _CHECKED_DRAWS * self.scheduled.size)
        sample = self.scheduled.take(self.rng.choice(self.scheduled.size, size, p=self._probabilities))
        error = guarded_error(self.today)
        extremes = sample._replace(factors=sample.factors * (1 + self.rng.choice([-error, error], (size, 3, 1))))
        self._add_failures(self._worse_cases(self.strict, extremes, values))
        self._add_failures(self._worse_cases(self.strict, self._draw_dynamics(sample), values))

    def guard_searched_hours(self, relays: tuple[Relay, ...]) -> None:
        """Add valid hours that fail on the strict island, which no schedule need have had."""
        defeats = self._search(dataclasses.replace(self.strict, relays=relays), "any", SHORT_SEARCH_HOURS)
        self._add_failures(nominal_cases(defeats, self.scheduled.width))

    def passes_known_failures(self, values: Floats) -> bool:
        """True if every hour that has defeated some settings holds."""
        if self._worse_cases(self.system, self.guards.cases, values).size:
            return False
        worse = self._worse_cases(self.system, self.failures, values)
        self._add_guards(worse)
        return not worse.size

    def passes_cases(self, cases: Cases, values: Floats) -> bool:
        worse = self._worse_cases(self.system, cases, values)
        self._add_failures(worse)
        return not worse.size

    def passes_schedules(self, values: Floats) -> bool:
        """True if the scheduled hours hold, with the dynamics on file and under fresh draws."""
        return self.passes_cases(self.scheduled, values) and all(
            self.passes_cases(self._draw_dynamics(self.scheduled), values) for _ in range(_CHECKED_DRAWS)
        )

    def passes_search(self, relays: tuple[Relay, ...], side: Side, swept_hours: int) -> bool:
        """True if a fresh search finds no valid hour that ends worse, with frequency too low or too high by `side`."""
        tuned = dataclasses.replace(self.system, relays=relays)
        defeats = self._search(tuned, side, swept_hours)
        if not len(defeats.dispatch_mw):
            return True
        self.last_defeat = describe_defeat(tuned, harm_function(tuned, side, unless=self.today), defeats.take([0]))
        self._add_failures(nominal_cases(defeats, self.scheduled.width))
        return False

    def _search(self, tuned: System, side: Side, swept_hours: int) -> Hours:
        space = search_space(tuned, self.scheduled)
        points = self.rng.random((swept_hours, space.dimensions))
        return find_defeats(space, harm_function(tuned, side, unless=self.today), points, self.rng)

    def _draw_dynamics(self, cases: Cases) -> Cases:
        return with_drawn_dynamics(cases, guarded_error(self.today), int(self.rng.integers(2**62)))

    def _worse_cases(self, system: System, cases: Cases, values: Floats) -> Cases:
        """Return the cases in which an event ends worse than today. Only those that fail are simulated for today."""
        grade = simulate(system, cases, values).grade
        failing = np.flatnonzero(grade.any(axis=1))
        worse = (grade[failing] > simulate(self.today, cases.take(failing)).grade).any(axis=1)
        return cases.take(failing[worse])

    def _new_guards(self, cases: Cases) -> Guards:
        return Guards(cases, simulate(self.today, cases).grade, np.full(cases.size, _FIRST_PENALTY))

    def _add_failures(self, cases: Cases) -> None:
        self.failures = join_cases([self.failures, cases])
        self._add_guards(cases)

    def _add_guards(self, cases: Cases) -> None:
        """Put a few of these cases at the front of the guards, and drop any surplus from the back."""
        new = self._new_guards(cases.take(self.rng.permutation(cases.size)[:_MOST_NEW_GUARDS]))
        guards = Guards(
            join_cases([new.cases, self.guards.cases]),
            np.concatenate([new.allowed_grade, self.guards.allowed_grade]),
            np.concatenate([new.penalty, self.guards.penalty]),
        )
        self.guards = guards.take(np.arange(min(guards.cases.size, _MOST_GUARDS)))


def search_space(system: System, scheduled: Cases) -> ValidHours:
    """Return the valid hours with static reserve, over `worst_event`'s usual range of demand and the scheduled one."""
    demand_mw = np.append(scheduled.series_mw[:, 0], [LOWEST_LOAD * system.scale_mw, system.scale_mw])
    return ValidHours(system, float(demand_mw.min()), float(demand_mw.max()), static_reserve=True)


def _with_stricter_limits(system: System) -> System:
    """Return the system with its frequency limits and its generators' trip levels a little nearer to nominal."""
    limits = system.limits
    trips = system.protection.settings_for(system)
    nearest_hz = min(system.nominal_hz - max(limits.sustained_hz, trips.under_hz), trips.over_hz - system.nominal_hz)
    margin_hz = min(_STRICT_MARGIN_HZ, nearest_hz / 10)
    return dataclasses.replace(
        system,
        limits=dataclasses.replace(
            limits, lowest_hz=limits.lowest_hz + margin_hz, sustained_hz=limits.sustained_hz + margin_hz
        ),
        protection=dataclasses.replace(
            system.protection, under_hz=trips.under_hz + margin_hz, over_hz=trips.over_hz - margin_hz
        ),
    )
