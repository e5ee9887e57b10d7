"""Search by simulated annealing for the relay settings with the least expected loss of customers' load.

`Tuner` is the entry point. Its chains go in rounds. Each round anneals on a fresh sample of training hours and on the
guards, a few hard hours that cost a penalty if they end worse than today, and then adds guards that defeat it. The best
settings are then mended, or moved back toward today's, until no check finds an hour that ends worse.

`settings` are whole steps, (stages, 3), and `settings * STEPS` is each stage's Hz, Hz/s and delay in seconds. Costs
and temperatures are shares of the expected loss at the start.
"""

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
    Cases,
    Outcomes,
    Plan,
    in_splits,
    join_cases,
    reported_draws,
    scheduled_cases,
    simulate,
    yearly_loss_mw,
)
from fcuc_bench.studies.relay_tuning.guards import LONG_SEARCH_HOURS, SHORT_SEARCH_HOURS, SafetyChecks
from fcuc_bench.studies.relay_tuning.settings import FREQUENCY, ROCOF, STEPS, Scheme, build_scheme, setting_values
from fcuc_bench.testing.defeats import Defeat

_CHAINS = 2
_ROUNDS = 24
_MOVES_PER_ROUND = 500
# From the first round to the last.
_SAMPLED_HOURS = 80, 400
_TEMPERATURES = 0.02, 0.0005
_MOST_MENDS = 20
# Mending goes on until a search finds nothing, so one clean search may be luck.
_LONG_SEARCHES = 2
# How much of the way from today's settings to the best ones is tried, in turn.
_KEPT_SHARES = 1.0, 0.75, 0.5, 0.25
# A stage that no training event needs may be wanted in a rarer one, so it should stay near where it was. A setting
# pays these costs for moving at all, and for moving across its whole range.
_ANY_CHANGE_COST = 0.0002
_WHOLE_RANGE_COST = 0.003
# As shares of a setting's range.
_MOVE_SIZES = 0.015, 0.05, 0.15, 0.4
_FIRST_BATCH_HOURS = 16


class Tuning(NamedTuple):
    """The result of a search.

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


@dataclass
class Tuner:
    """Tunes one island's relays. Of the schedules that it is given, it reads only training and validation days.

    Attributes:
        today: The island as it is. No event may end worse than it does here.
        staged: The island with the stages to tune, at their first settings.
        order: The blocks that must keep their order.
        must_gain: Whether settings are refused unless they shed less than today's on the validation days.
        failures: The hours that have defeated some setting, in any of its searches.
    """

    today: System
    staged: System
    order: Sequence[str]
    must_gain: bool
    effort: float
    seed: int
    jobs: int
    progress: Progress
    failures: list[Cases] = field(default_factory=list)

    def tune(self, start: System, plans: Sequence[Plan], other_plans: Sequence[Plan] = ()) -> Tuning:
        """Search from `start` for the least loss on `plans`. The `other_plans` only have to be safe."""
        scheme = build_scheme(start, self.order)
        train = self._cases(plans, "train")
        validation = self._cases(plans, "validation")
        scheduled = self._cases([*plans, *other_plans], "train", "validation")
        rounds = max(round(_ROUNDS * min(self.effort, 1) ** 0.5), 3)
        moves = math.ceil(_MOVES_PER_ROUND * _ROUNDS * self.effort / rounds)
        rounds_done = itertools.count(1)

        def report_round() -> None:
            self.progress("Tuning", next(rounds_done), _CHAINS * rounds)

        def run_chain(checks: SafetyChecks) -> list[Ints]:
            return list(_Chain(scheme, scheme.start, train, checks).candidates(rounds, moves, report_round))

        self.progress("Tuning", 0, _CHAINS * rounds)
        generators = np.random.default_rng(self.seed).spawn(_CHAINS)
        checks_by_chain = [SafetyChecks(self.today, start, scheduled, rng) for rng in generators]
        with ThreadPoolExecutor(self.jobs) as pool:
            candidates = list(itertools.chain.from_iterable(pool.map(run_chain, checks_by_chain)))
        self.failures.extend(checks.failures for checks in checks_by_chain)
        best = min(candidates, key=lambda settings: _expected_loss_mw(start, validation, settings * STEPS))
        return self.mend(dataclasses.replace(start, relays=scheme.relays(best)), plans, other_plans)

    def mend(self, tuned: System, plans: Sequence[Plan], other_plans: Sequence[Plan] = ()) -> Tuning:
        """Change `tuned` until it passes every check. If that fails, start again nearer to the first settings."""
        scheme = build_scheme(self.staged, self.order)
        rng = np.random.default_rng([self.seed, len(self.failures)])
        checks = SafetyChecks(self.today, self.staged, self._cases([*plans, *other_plans], "train", "validation"), rng)
        checks.failures = join_cases([checks.failures, *self.failures])
        groups = [in_splits(group, "train", "validation") for group in (plans, other_plans) if group]
        draws = join_cases(reported_draws(self.today, self.staged, group, self.seed) for group in groups)

        def passes(settings: Ints) -> bool:
            values = settings * STEPS
            relays = scheme.relays(settings)
            # The quick checks come first.
            return (
                checks.passes_known_failures(values)
                and checks.passes_search(relays, "high", SHORT_SEARCH_HOURS)
                and checks.passes_search(relays, "low", SHORT_SEARCH_HOURS)
                and checks.passes_cases(draws, values)
                and checks.passes_schedules(values)
                and all(checks.passes_search(relays, "any", LONG_SEARCH_HOURS) for _ in range(_LONG_SEARCHES))
            )

        change = setting_values(tuned.relays) / STEPS - scheme.start
        self.progress("Mending", 0, len(_KEPT_SHARES))
        for tries, share in enumerate(_KEPT_SHARES, 1):
            settings = scheme.nearest_allowed(scheme.start + share * change)
            chain = _Chain(scheme, settings, self._cases(plans, "train"), checks)
            passed = chain.mend(passes)
            self.progress("Mending", len(_KEPT_SHARES) if passed else tries, len(_KEPT_SHARES))
            if passed:
                break
        self.failures = [checks.failures]
        if not passed:
            refusal = "no settings were found under which no event ends worse than today."
            return Tuning(self.today, refusal, defeat=checks.last_defeat)
        mended = dataclasses.replace(tuned, relays=scheme.relays(chain.settings))
        validation = self._cases(plans, "validation")
        if self.must_gain and _expected_loss_mw(mended, validation) >= _expected_loss_mw(self.today, validation):
            return Tuning(self.today, "no settings were found that are as safe as today's, and shed less.")
        return Tuning(mended, kept_share=share)

    def _cases(self, plans: Sequence[Plan], *splits: str) -> Cases:
        return scheduled_cases(in_splits(plans, *splits), self.staged, self.today)


def _expected_loss_mw(system: System, cases: Cases, values: Floats | None = None) -> float:
    return float(yearly_loss_mw(system, cases, simulate(system, cases, values)).mean())


class _CostTerm:
    """One term of the objective: some hours, their `current` outcomes, and a function for the cost of some rows."""

    def __init__(
        self, system: System, cases: Cases, settings: Ints, cost: Callable[[Ints, Outcomes], Floats], hasty: bool
    ) -> None:
        self.system = system
        self.cases = cases
        self.cost = cost
        self.hasty = hasty
        self.current = simulate(system, cases, settings * STEPS, hasty)

    def current_cost(self, rows: Ints) -> Floats:
        return self.cost(rows, self.current.take(rows))

    def affected_rows(self, blocks: Ints, threshold_hz: float) -> Ints:
        """Return the hours in which one of these blocks opens, or frequency falls below the threshold."""
        opens = self.current.opened[:, blocks].any(axis=1)
        return np.flatnonzero(opens | (self.current.lowest_hz.min(axis=1, initial=np.inf) < threshold_hz))

    def simulate_batches(self, rows: Ints, trial: Ints) -> Iterator[tuple[Ints, Outcomes, Floats]]:
        """Yield ever larger batches of the rows, their outcomes under `trial`, and the rise in each hour's cost."""
        first = 0
        while first < len(rows):
            batch = rows[first : 2 * first + _FIRST_BATCH_HOURS]
            outcomes = simulate(self.system, self.cases.take(batch), trial * STEPS, self.hasty)
            yield batch, outcomes, self.cost(batch, outcomes) - self.current_cost(batch)
            first += len(batch)


class _Change(NamedTuple):
    """What a move does to one term: the rise in its cost, and batches of rows with their new outcomes."""

    rise: float
    batches: list[tuple[Ints, Outcomes]]


def _try_on_sample(loss: _CostTerm, rows: Ints, trial: Ints, most_rise: float) -> _Change | None:
    """Return the change in the loss, or None once the hours so far put it a standard error above `most_rise`."""
    batches = []
    rises = np.empty(0)
    for batch, outcomes, batch_rises in loss.simulate_batches(rows, trial):
        batches.append((batch, outcomes))
        rises = np.append(rises, batch_rises)
        standard_error = rises.std() * np.sqrt(1 / len(rises) - 1 / len(rows))
        if (rises.mean() - standard_error) * len(rows) > most_rise:
            return None
    return _Change(float(rises.sum()), batches)


def _try_on_guards(penalty: _CostTerm, rows: Ints, trial: Ints, most_rise: float, stops: Floats) -> _Change | None:
    """Return the change in the penalty, or None if it passes `most_rise`. Add 1 to `stops` where a guard breaks."""
    batches = []
    rise = 0.0
    possible_saving = penalty.current_cost(rows).sum()
    for batch, outcomes, batch_rises in penalty.simulate_batches(rows, trial):
        batches.append((batch, outcomes))
        stops[batch] += batch_rises > 0
        rise += batch_rises.sum()
        possible_saving -= penalty.current_cost(batch).sum()
        if rise - possible_saving > most_rise:
            return None
    return _Change(rise, batches) if rise <= most_rise else None


class _Chain:
    """One chain of annealing. It minimises the loss on training hours + the guards' penalties + a cost of change."""

    def __init__(self, scheme: Scheme, settings: Ints, train: Cases, checks: SafetyChecks) -> None:
        self.scheme = scheme
        self.settings = settings
        self.train = train
        self.checks = checks
        self.rng = checks.rng
        self.first_loss_mw = _expected_loss_mw(checks.system, train) or 1.0

    def candidates(self, rounds: int, moves: int, report_round: Callable[[], None]) -> Iterator[Ints]:
        """Yield the settings on the way that hold on the schedules, and the last ones, mended as far as they can be."""
        checks = self.checks

        def passes(settings: Ints) -> bool:
            return checks.passes_known_failures(settings * STEPS) and checks.passes_schedules(settings * STEPS)

        first, last = np.transpose([_SAMPLED_HOURS, _TEMPERATURES])
        for k, (hours, temperature) in enumerate(np.geomspace(first, last, rounds), 1):
            self._run_round(round(hours), moves, temperature)
            if rounds // 3 < k < rounds and k % 2 == 1 and passes(self.settings):
                yield self.settings
            checks.guard_scheduled_hours(self.settings * STEPS)
            if k % 2 == 0:
                checks.guard_searched_hours(self.scheme.relays(self.settings))
            report_round()
        self.mend(passes)
        yield self.settings

    def mend(self, passes: Callable[[Ints], bool]) -> bool:
        """Make only moves that mend a guard, until the settings pass. Return whether they do."""
        for _ in range(_MOST_MENDS):
            if passes(self.settings):
                return True
            self._run_round(max(_SAMPLED_HOURS), _MOVES_PER_ROUND, temperature=0.0)
        return passes(self.settings)

    def _run_round(self, hours: int, moves: int, temperature: float) -> None:
        """Try so many moves on a fresh sample of training hours, and then reweigh the guards."""
        checks = self.checks
        guards = checks.guards
        sample = self.train.take(self.rng.permutation(self.train.size)[:hours])

        def loss_by_hour(rows: Ints, outcomes: Outcomes) -> Floats:
            return yearly_loss_mw(checks.system, sample.take(rows), outcomes) / sample.size / self.first_loss_mw

        def penalty_by_hour(rows: Ints, outcomes: Outcomes) -> Floats:
            return np.asarray(guards.penalty[rows] * (outcomes.grade > guards.allowed_grade[rows]).any(axis=1))

        loss = _CostTerm(checks.system, sample, self.settings, loss_by_hour, hasty=True)
        penalty = _CostTerm(checks.strict, guards.cases, self.settings, penalty_by_hour, hasty=False)
        stops = np.zeros(guards.cases.size)
        for _ in range(moves):
            self._try_move(loss, penalty, temperature, stops)
        checks.reweigh_guards(self.settings * STEPS, stops)

    def _try_move(self, loss: _CostTerm, penalty: _CostTerm, temperature: float, stops: Floats) -> None:
        """Draw a move, and accept it by the Metropolis rule. At a temperature of 0, it must mend a guard.

        Only the hours that it can affect are simulated again. `stops` counts the moves that each guard has stopped.
        """
        trial = self.scheme.nearest_allowed(self._draw_move(), push_leaders=self.rng.random() < 0.5)
        stages = np.flatnonzero((trial != self.settings).any(axis=1))
        if not len(stages):
            return
        slack = temperature * self.rng.exponential() + self._change_cost(self.settings) - self._change_cost(trial)
        blocks = self.scheme.block_of_stage[stages]
        threshold_hz = (trial[stages, FREQUENCY].max() + 1) * STEPS[FREQUENCY]
        guard_rows = penalty.affected_rows(blocks, threshold_hz)
        penalties = penalty.current_cost(guard_rows)
        if temperature == 0 and not penalties.any():
            return
        sample_rows = self.rng.permutation(loss.affected_rows(blocks, threshold_hz))
        loss_change = _try_on_sample(loss, sample_rows, trial, slack + penalties.sum())
        if loss_change is None:
            return
        slack -= loss_change.rise
        if temperature == 0:
            slack = min(slack, -_ANY_CHANGE_COST)
        # The guards that are likeliest to decide come first.
        guard_rows = guard_rows[np.lexsort((-stops[guard_rows], -penalties))]
        penalty_change = _try_on_guards(penalty, guard_rows, trial, slack, stops)
        if penalty_change is None:
            return
        self.settings = trial
        for term, change in ((loss, loss_change), (penalty, penalty_change)):
            for rows, outcomes in change.batches:
                term.current.put(rows, outcomes)

    def _change_cost(self, settings: Ints) -> float:
        moved_share = np.abs(settings - self.scheme.start) / (self.scheme.most - self.scheme.least).clip(1)
        return float(_ANY_CHANGE_COST * (moved_share > 0).sum() + _WHOLE_RANGE_COST * moved_share.sum())

    def _draw_move(self) -> Floats:
        """Return the settings with one or two stages changed: swapped with a peer, reset, or moved at random.

        The loss is flat nearly everywhere, and good moves often swap the parts that two blocks play.
        """
        rng = self.rng
        steps = self.settings.astype(np.float64)
        for _ in range(2 if rng.random() < 0.3 else 1):
            stage = rng.integers(len(steps))
            has_rocof = steps[:, ROCOF] != 0
            peer = rng.choice(np.flatnonzero(has_rocof == has_rocof[stage]))
            kind = rng.random()
            if kind < 0.1:
                steps[[stage, peer]] = steps[[peer, stage]]
            elif kind < 0.15:
                steps[stage] = self.scheme.start[stage]
            else:
                if kind < 0.25:
                    steps[stage] = steps[peer]
                size = rng.choice(_MOVE_SIZES) * (self.scheme.most - self.scheme.least)[stage]
                steps[stage] += size * rng.normal(size=3) * (rng.random(3) < 0.6)
        return steps
