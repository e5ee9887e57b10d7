"""Search for the settings with the least expected loss of customers' load, among those that pass every check.

It goes in rounds. Each anneals on fresh training hours and on the guards, and then adds the hours that defeat it. The
best settings are then mended, or moved back toward today's, until no check finds an hour that ends worse.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fcuc_bench.support.arrays import Floats, Ints
from fcuc_bench.support.progress import Progress
from fcuc_bench.system import System
from fcuc_bench.testing.defeats import Defeat
from fcuc_bench.tuning.annealing import Chain, guard_panel, loss_panel
from fcuc_bench.tuning.cases import Cases, joined, outcomes, yearly_loss_mw
from fcuc_bench.tuning.comparison import reported_draws
from fcuc_bench.tuning.guards import LONG_SEARCH_HOURS, SHORT_SEARCH_HOURS, Guards
from fcuc_bench.tuning.schedules import Planned, cases_of, of_split
from fcuc_bench.tuning.settings import STEPS, Scheme, scheme_of, values_of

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
