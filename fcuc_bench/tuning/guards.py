"""The rule that tuned relays must keep: no training event ends worse than it does today."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import Relay, System
from fcuc_bench.testing.defeats import defeats, harm_of
from fcuc_bench.testing.valid_hours import ValidHours
from fcuc_bench.tuning.cases import Cases, as_filed, at_corners, drawn, joined, outcomes

DYNAMICS_ERROR = 0.1
# A setting is checked on every training hour as filed, and under so many draws of wrong dynamics.
DRAWS = 10
_MARGIN_HZ = 0.05
_MOST_KEPT = 200
_ADDED = 12
_LOOKED_AT_HOURS = 2000
_SWEPT_HOURS = 3000
# As shares of the loss at the start. A guard that still fails costs more in the next round.
_FIRST_PENALTY, _GROWTH, _MOST_IF_WISHED = 0.01, 1.6, 0.03


class Kept(NamedTuple):
    """By hour: the worst grade that each event may have, and what it costs if one is worse.

    An hour is `required` if it is one of the whole check's. Any other is only wished for.
    """

    cases: Cases
    allowed: Ints
    penalty: Floats
    required: Bools

    def take(self, rows: Ints) -> "Kept":
        return Kept(self.cases.take(rows), self.allowed[rows], self.penalty[rows], self.required[rows])


class Guards:
    """The few hard hours that stand in for all while a search runs.

    They are tried on the `strict` island, whose limits are a little nearer, so that hours like them hold too.
    """

    def __init__(self, today: System, system: System, train: Cases, rng: np.random.Generator) -> None:
        self.today = today
        self.system = system
        self.strict = _stricter(system)
        self.train = train
        self.rng = rng
        self.kept = self._guards_of(train.take(np.arange(0)), required=False)
        # It is the rare commitments that defeat a setting, so each commitment is drawn as often as any other.
        _, commitment, counts = np.unique(train.dispatch_mw > 0, return_inverse=True, return_counts=True, axis=0)
        self._chances = 1 / counts[commitment.ravel()] / len(counts)

    def review(self, values: Floats, stopped: Floats) -> None:
        """After a round. Those that stopped most moves go to the front, so that the idle ones are dropped first."""
        cases, allowed, penalty, required = self.kept
        failing = (outcomes(self.system, cases, values).grade > allowed).any(axis=1)
        penalty = np.minimum(penalty * _GROWTH**failing, np.where(required, np.inf, _MOST_IF_WISHED))
        self.kept = self.kept._replace(penalty=penalty).take(np.lexsort((-stopped, ~failing)))

    def add_from_training(self, values: Floats) -> None:
        rows = min(_LOOKED_AT_HOURS, DRAWS * self.train.rows)
        sample = self.train.take(self.rng.choice(self.train.rows, rows, p=self._chances))
        self._add(self._worse(self.strict, at_corners(sample, DYNAMICS_ERROR, self.rng), values), required=False)
        self._add(self._worse(self.strict, self._drawn(sample), values), required=True)

    def add_defeats(self, relays: tuple[Relay, ...]) -> None:
        """What `worst_event` finds: valid hours with static reserve, which no schedule need have had."""
        space = hours_like(self.strict, self.train)
        harm = harm_of(dataclasses.replace(self.strict, relays=relays), unless=self.today)
        found = defeats(space, harm, self.rng.random((_SWEPT_HOURS, space.dimensions)), self.rng)
        self._add(as_filed(found, self.train.width), required=False)

    def pass_all(self, values: Floats) -> bool:
        """The whole check, on the island as it is. The hours that fail it are kept."""
        known = self.kept.cases.take(np.flatnonzero(self.kept.required))
        if self._worse(self.system, known, values).rows:
            return False
        for cases in self._whole_check():
            if (worse := self._worse(self.system, cases, values)).rows:
                self._add(worse, required=True)
                return False
        return True

    def _whole_check(self) -> Iterator[Cases]:
        yield self.train
        for _ in range(DRAWS):
            yield self._drawn(self.train)

    def _drawn(self, cases: Cases) -> Cases:
        return drawn(cases, DYNAMICS_ERROR, int(self.rng.integers(2**62)))

    def _worse(self, system: System, cases: Cases, values: Floats) -> Cases:
        grade = outcomes(system, cases, values).grade
        failing = cases.take(rows := np.flatnonzero(grade.any(axis=1)))
        return failing.take(np.flatnonzero((grade[rows] > outcomes(self.today, failing).grade).any(axis=1)))

    def _guards_of(self, cases: Cases, required: bool) -> Kept:
        allowed = outcomes(self.today, cases).grade
        return Kept(cases, allowed, np.full(cases.rows, _FIRST_PENALTY), np.full(cases.rows, required))

    def _add(self, cases: Cases, required: bool) -> None:
        new = self._guards_of(cases.take(self.rng.permutation(cases.rows)[:_ADDED]), required)
        others: list[Any] = [np.concatenate(pair) for pair in zip(new[1:], self.kept[1:], strict=True)]
        both = Kept(joined([new.cases, self.kept.cases]), *others)
        self.kept = both.take(np.arange(min(both.cases.rows, _MOST_KEPT)))


def hours_like(system: System, cases: Cases) -> ValidHours:
    """Those with static reserve, in the same range of demand."""
    demand_mw = cases.series_mw[:, 0]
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
