"""Search by simulated annealing for the settings with the least expected loss of customers' load."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench._util.progress import Progress
from fcuc_bench.model import System
from fcuc_bench.studies.relay_tuning.cases import (
    LONG_SEARCH_HOURS,
    SHORT_SEARCH_HOURS,
    Cases,
    Guards,
    Kept,
    Outcomes,
    joined,
    outcomes,
    yearly_loss_mw,
)
from fcuc_bench.studies.relay_tuning.comparison import reported_draws
from fcuc_bench.studies.relay_tuning.schedules import Planned, cases_of, of_split
from fcuc_bench.studies.relay_tuning.settings import FREQUENCY, ROCOF, STEPS, Scheme, scheme_of, values_of
from fcuc_bench.testing.defeats import Defeat

# One chain of simulated annealing over a scheme's settings. The loss is flat nearly everywhere, and good moves swap the
# parts that two blocks play. A move changes one or two stages, and so only the hours that they touch are simulated
# again, a few at a time, until it is plainly worse.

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


# Search for the settings with the least expected loss of customers' load, among those that pass every check. It goes in
# rounds. Each anneals on fresh training hours and on the guards, and then adds the hours that defeat it. The best
# settings are then mended, or moved back toward today's, until no check finds an hour that ends worse.

_CHAINS = 2
_ROUNDS = 24
_MOVES = 500
# From the first round to the last. A temperature is a share of the loss at the start.
_SAMPLED_HOURS = 80, 400
_TEMPERATURES = 0.02, 0.0005
_MOST_MENDS = 20
# Mending goes on until a search finds nothing, so one clean search may be luck.
_LONG_SEARCHES = 2
# How much of the way from today's settings to the best ones is tried, in turn.
_KEPT_SHARES = 1.0, 0.75, 0.5, 0.25


class Tuning(NamedTuple):
    """What a tuning gives.

    Attributes:
        system: The island with settings that pass every check, or else today's island.
        refusal: Why it is today's island, if it is.
        kept_share: The share of the way to the search's best settings from which these were mended.
        defeat: If no settings passed, the last event that a search of valid hours found against them.
    """

    system: System
    refusal: str = ""
    kept_share: float = 1.0
    defeat: Defeat | None = None


def expected_loss_mw(system: System, cases: Cases, values: Floats | None = None) -> float:
    return float(yearly_loss_mw(system, cases, outcomes(system, cases, values)).mean())


@dataclass
class Tuner:
    """Tunes one island's relays. Of the schedules that it is given, it reads only training and validation days.

    Attributes:
        today: The island as it is. No event may end worse than it does here.
        staged: The island with the stages to tune, at their first settings.
        order: The blocks that must keep their order.
        must_gain: Whether settings are refused unless they shed less than today's on the validation days.
        found: The hours that have defeated some setting, in any of its searches.
    """

    today: System
    staged: System
    order: Sequence[str]
    must_gain: bool
    effort: float
    seed: int
    jobs: int
    progress: Progress
    found: list[Cases] = field(default_factory=list)

    def tune(self, start: System, planned: Sequence[Planned], other: Sequence[Planned] = ()) -> Tuning:
        """Search from `start` for the least loss on `planned`. The `other` schedules only have to be safe."""
        scheme = scheme_of(start, self.order)
        train = self._cases(planned, "train")
        validation = self._cases(planned, "validation")
        scheduled = self._cases([*planned, *other], "train", "validation")
        rounds = max(round(_ROUNDS * min(self.effort, 1) ** 0.5), 3)
        moves = math.ceil(_MOVES * _ROUNDS * self.effort / rounds)
        done = itertools.count(1)

        def tick() -> None:
            self.progress("Tuning", next(done), _CHAINS * rounds)

        def run_chain(guards: Guards) -> list[Ints]:
            return list(_Annealer(scheme, scheme.start, train, guards).candidates(rounds, moves, tick))

        self.progress("Tuning", 0, _CHAINS * rounds)
        generators = np.random.default_rng(self.seed).spawn(_CHAINS)
        chains = [Guards(self.today, start, scheduled, rng) for rng in generators]
        with ThreadPoolExecutor(self.jobs) as pool:
            candidates = [settings for chain in pool.map(run_chain, chains) for settings in chain]
        self.found.extend(guards.found for guards in chains)
        best = min(candidates, key=lambda settings: expected_loss_mw(start, validation, settings * STEPS))
        return self.mend(dataclasses.replace(start, relays=scheme.relays(best)), planned, other)

    def mend(self, tuned: System, planned: Sequence[Planned], other: Sequence[Planned] = ()) -> Tuning:
        """Change `tuned` until it passes every check. If that fails, start again nearer to the first settings."""
        scheme = scheme_of(self.staged, self.order)
        seen = [of_split(part, "train") + of_split(part, "validation") for part in (planned, other) if part]
        rng = np.random.default_rng([self.seed, len(self.found)])
        guards = Guards(self.today, self.staged, self._cases([*planned, *other], "train", "validation"), rng)
        guards.found = joined([guards.found, *self.found])
        draws = joined(reported_draws(self.today, self.staged, part, self.seed) for part in seen)

        def passes(settings: Ints) -> bool:
            """The quick checks come first."""
            values = settings * STEPS
            relays = scheme.relays(settings)
            return (
                guards.pass_found(values)
                and guards.pass_search(relays, "high", SHORT_SEARCH_HOURS)
                and guards.pass_search(relays, "low", SHORT_SEARCH_HOURS)
                and guards.pass_cases(draws, values)
                and guards.pass_schedules(values)
                and all(guards.pass_search(relays, "any", LONG_SEARCH_HOURS) for _ in range(_LONG_SEARCHES))
            )

        change = values_of(tuned.relays) / STEPS - scheme.start
        self.progress("Mending", 0, len(_KEPT_SHARES))
        for tries, share in enumerate(_KEPT_SHARES, 1):
            settings = scheme.allowed(scheme.start + share * change)
            annealer = _Annealer(scheme, settings, self._cases(planned, "train"), guards)
            passed = annealer.mend(passes)
            self.progress("Mending", len(_KEPT_SHARES) if passed else tries, len(_KEPT_SHARES))
            if passed:
                break
        self.found = [guards.found]
        if not passed:
            refusal = "no settings were found under which no event ends worse than today."
            return Tuning(self.today, refusal, defeat=guards.last_defeat)
        mended = dataclasses.replace(tuned, relays=scheme.relays(annealer.chain.settings))
        validation = self._cases(planned, "validation")
        if self.must_gain and expected_loss_mw(mended, validation) >= expected_loss_mw(self.today, validation):
            return Tuning(self.today, "no settings were found that are as safe as today's, and shed less.")
        return Tuning(mended, kept_share=share)

    def _cases(self, planned: Sequence[Planned], *splits: str) -> Cases:
        return cases_of([one for split in splits for one in of_split(planned, split)], self.staged, self.today)


class _Annealer:
    """One chain, with the training hours and the guards that it anneals on."""

    def __init__(self, scheme: Scheme, settings: Ints, train: Cases, guards: Guards) -> None:
        self.chain = Chain(scheme, settings, guards.rng)
        self.train = train
        self.guards = guards
        self.scale_mw = expected_loss_mw(guards.system, train) or 1.0

    def candidates(self, rounds: int, moves: int, tick: Callable[[], None]) -> Iterator[Ints]:
        """Yield the settings on the way that hold on the schedules, and the last ones, mended as far as they can be."""
        chain = self.chain
        guards = self.guards

        def passes(settings: Ints) -> bool:
            return guards.pass_found(settings * STEPS) and guards.pass_schedules(settings * STEPS)

        first, last = np.transpose([_SAMPLED_HOURS, _TEMPERATURES])
        for k, (hours, temperature) in enumerate(np.geomspace(first, last, rounds), 1):
            self._anneal(round(hours), moves, temperature)
            if rounds // 3 < k < rounds and k % 2 and passes(chain.settings):
                yield chain.settings
            guards.add_from_schedules(chain.settings * STEPS)
            if k % 2 == 0:
                guards.add_defeats(chain.scheme.relays(chain.settings))
            tick()
        self.mend(passes)
        yield chain.settings

    def mend(self, passes: Callable[[Ints], bool]) -> bool:
        """Make only moves that mend a guard, until the settings pass. Returns whether they do."""
        for _ in range(_MOST_MENDS):
            if passes(self.chain.settings):
                return True
            self._anneal(_SAMPLED_HOURS[1], _MOVES, 0.0)
        return passes(self.chain.settings)

    def _anneal(self, hours: int, moves: int, temperature: float) -> None:
        chain = self.chain
        guards = self.guards
        sample = self.train.take(guards.rng.permutation(self.train.rows)[:hours])
        losses = loss_panel(guards.system, sample, chain.settings, self.scale_mw)
        stopped = chain.anneal(losses, guard_panel(guards.strict, guards.kept, chain.settings), moves, temperature)
        guards.review(chain.settings * STEPS, stopped)
