"""One chain of simulated annealing over a scheme's settings.

The loss is flat nearly everywhere, and good moves swap the parts that two blocks play. A move changes one or two
stages, and so only the hours that they touch are simulated again, a few at a time, until it is plainly worse.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcuc_bench.support.arrays import Floats, Ints
from fcuc_bench.system import System
from fcuc_bench.tuning.cases import Cases, Outcomes, outcomes, yearly_loss_mw
from fcuc_bench.tuning.guards import Kept
from fcuc_bench.tuning.settings import FREQUENCY, ROCOF, STEPS, Scheme

# A stage that no training event needs may be wanted in a rarer one, so it should stay near where it was. A setting
# pays these shares of the loss for moving at all, and for moving across its whole range.
_MOVED_SHARE, _WHOLE_RANGE_SHARE = 0.0002, 0.003
# As shares of a setting's range.
_REACHES = 0.015, 0.05, 0.15, 0.4
_FIRST_BATCH = 16
# A move is dropped once its hours so far are this many standard errors too bad.
_DOUBT = 1.0


class Panel(NamedTuple):
    """Hours, and what the present settings make of them. `cost` gives each hour's, from its rows and their outcomes."""

    system: System
    cases: Cases
    now: Outcomes
    cost: Callable[[Ints, Outcomes], Floats]
    hasty: bool

    def cost_now(self, rows: Ints) -> Floats:
        return self.cost(rows, self.now.take(rows))


def loss_panel(system: System, cases: Cases, settings: Ints, scale_mw: float) -> Panel:
    def cost(rows: Ints, found: Outcomes) -> Floats:
        return yearly_loss_mw(system, cases.take(rows), found) / cases.rows / scale_mw

    return Panel(system, cases, outcomes(system, cases, settings * STEPS, hasty=True), cost, hasty=True)


def guard_panel(system: System, kept: Kept, settings: Ints) -> Panel:
    def cost(rows: Ints, found: Outcomes) -> Floats:
        return np.asarray(kept.penalty[rows] * (found.grade > kept.allowed[rows]).any(axis=1))

    return Panel(system, kept.cases, outcomes(system, kept.cases, settings * STEPS), cost, hasty=False)


@dataclass
class Chain:
    scheme: Scheme
    settings: Ints
    rng: np.random.Generator

    def anneal(self, sample: Panel, guards: Panel, moves: int, temperature: float) -> Floats:
        """Returns how many moves each guard has stopped. At a temperature of 0, a move must mend a guard."""
        stopped = np.zeros(guards.cases.rows)
        for _ in range(moves):
            trial = self.scheme.allowed(self._moved(), push_leaders=self.rng.random() < 0.5)
            if not len(stages := np.flatnonzero((trial != self.settings).any(axis=1))):
                continue
            slack = temperature * self.rng.exponential() + self._distance(self.settings) - self._distance(trial)
            at_risk = self._touched(guards, trial, stages)
            if not (mendable := guards.cost_now(at_risk).sum()) and not temperature:
                continue
            touched = self.rng.permutation(self._touched(sample, trial, stages))
            if (losses := _raced(sample, touched, trial, slack + mendable)) is None:
                continue
            most = slack - losses.rise if temperature else min(slack - losses.rise, -_MOVED_SHARE)
            at_risk = at_risk[np.lexsort((-stopped[at_risk], -guards.cost_now(at_risk)))]
            if (failures := _guarded(guards, at_risk, trial, most, stopped)) is None:
                continue
            self.settings = trial
            for panel, change in ((sample, losses), (guards, failures)):
                for rows, found in change.batches:
                    panel.now.put(rows, found)
        return stopped

    def _distance(self, settings: Ints) -> float:
        moved = np.abs(settings - self.scheme.start) / (self.scheme.most - self.scheme.least).clip(1)
        return float(_MOVED_SHARE * (moved > 0).sum() + _WHOLE_RANGE_SHARE * moved.sum())

    def _touched(self, panel: Panel, trial: Ints, stages: Ints) -> Ints:
        """A stage bears on an hour only if its block opens there, or if frequency falls to its new threshold."""
        opens = panel.now.opened[:, self.scheme.block_of[stages]].any(axis=1)
        reached = (
            panel.now.lowest_hz.min(axis=1, initial=np.inf) < (trial[stages, FREQUENCY].max() + 1) * STEPS[FREQUENCY]
        )
        return np.flatnonzero(opens | reached)

    def _moved(self) -> Floats:
        rng, scheme, steps = self.rng, self.scheme, self.settings.astype(np.float64)
        for _ in range(1 + (rng.random() < 0.3)):
            stage = rng.integers(len(steps))
            peer = rng.choice(np.flatnonzero((steps[:, ROCOF] == 0) == (steps[stage, ROCOF] == 0)))
            kind = rng.random()
            if kind < 0.1:
                steps[[stage, peer]] = steps[[peer, stage]]
                continue
            if kind < 0.15:
                steps[stage] = scheme.start[stage]
                continue
            if kind < 0.25:
                steps[stage] = steps[peer]
            reach = rng.choice(_REACHES) * (scheme.most - scheme.least)[stage]
            steps[stage] += reach * rng.normal(size=3) * (rng.random(3) < 0.6)
        return steps


class _Change(NamedTuple):
    rise: float
    batches: list[tuple[Ints, Outcomes]]


def _batches(panel: Panel, rows: Ints, trial: Ints) -> Iterator[tuple[Ints, Outcomes, Floats]]:
    """Ever larger ones, with what each hour's cost rises by."""
    first = 0
    while first < len(rows):
        own = rows[first : 2 * first + _FIRST_BATCH]
        found = outcomes(panel.system, panel.cases.take(own), trial * STEPS, panel.hasty)
        yield own, found, panel.cost(own, found) - panel.cost_now(own)
        first += len(own)


def _raced(sample: Panel, rows: Ints, trial: Ints, most: float) -> _Change | None:
    batches, rises = [], np.empty(0)
    for own, found, more in _batches(sample, rows, trial):
        batches.append((own, found))
        rises = np.append(rises, more)
        doubt = _DOUBT * rises.std() * np.sqrt(1 / len(rises) - 1 / len(rows))
        if (rises.mean() - doubt) * len(rows) > most:
            return None
    return _Change(float(rises.sum()), batches)


def _guarded(guards: Panel, rows: Ints, trial: Ints, most: float, stopped: Floats) -> _Change | None:
    batches, rise, mendable = [], 0.0, guards.cost_now(rows).sum()
    for own, found, rises in _batches(guards, rows, trial):
        batches.append((own, found))
        stopped[own] += rises > 0
        rise += rises.sum()
        mendable -= guards.cost_now(own).sum()
        if rise - mendable > most:
            return None
    return _Change(rise, batches) if rise <= most else None
