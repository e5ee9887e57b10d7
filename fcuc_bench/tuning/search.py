"""Search for the settings with the least expected loss of customers' load.

It goes in rounds. Each anneals on fresh training hours and on the guards, and then adds the hours that defeat it.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from fcuc_bench.support.arrays import Floats, Ints
from fcuc_bench.support.progress import Progress
from fcuc_bench.system import Relay, System
from fcuc_bench.tuning.annealing import Chain, guard_panel, loss_panel
from fcuc_bench.tuning.cases import Cases, joined, outcomes, yearly_loss_mw
from fcuc_bench.tuning.guards import Guards
from fcuc_bench.tuning.settings import STEPS, Scheme

_CHAINS = 2
_ROUNDS = 24
_MOVES = 500
# From the first round to the last. A temperature is a share of the loss at the start.
_SAMPLED_HOURS = 80, 400
_TEMPERATURES = 0.02, 0.0005
_MOST_MENDS = 25


class TuningHours(NamedTuple):
    """The loss is that on the `train` hours. The `other` training hours only have to be safe."""

    train: Cases
    validation: Cases
    other: Cases | None = None


def expected_loss_mw(system: System, cases: Cases, values: Floats | None = None) -> float:
    return float(yearly_loss_mw(system, cases, outcomes(system, cases, values)).mean())


def best_relays(
    today: System,
    system: System,
    scheme: Scheme,
    hours: TuningHours,
    effort: float,
    seed: int,
    jobs: int,
    progress: Progress,
) -> tuple[Relay, ...] | None:
    """Of the settings that pass the whole check, the best on validation hours; or None. `system` has the stages."""
    rounds = max(round(_ROUNDS * min(effort, 1) ** 0.5), 3)
    moves = math.ceil(_MOVES * _ROUNDS * effort / rounds)
    total, done = _CHAINS * rounds, itertools.count(1)
    every_hour = hours.train if hours.other is None else joined([hours.train, hours.other])

    def one_chain(rng: np.random.Generator) -> list[Ints]:
        guards = Guards(today, system, every_hour, rng)
        return list(_passing(scheme, hours.train, guards, rounds, moves, lambda: progress("Tuning", next(done), total)))

    def on_validation(settings: Ints) -> tuple[int, float]:
        worse = outcomes(system, hours.validation, settings * STEPS).grade > allowed
        return int(worse.sum()), expected_loss_mw(system, hours.validation, settings * STEPS)

    progress("Tuning", 0, total)
    allowed = outcomes(today, hours.validation).grade
    with ThreadPoolExecutor(jobs) as pool:
        found = [own for chain in pool.map(one_chain, np.random.default_rng(seed).spawn(_CHAINS)) for own in chain]
    return scheme.relays(min(found, key=on_validation)) if found else None


def _passing(
    scheme: Scheme, train: Cases, guards: Guards, rounds: int, moves: int, tick: Callable[[], None]
) -> Iterator[Ints]:
    """One chain's settings that pass the whole check. If its last ones do not, it goes on a while to mend them."""
    chain, scale_mw = Chain(scheme, scheme.start, guards.rng), expected_loss_mw(guards.system, train) or 1.0

    def anneal(hours: int, moves: int, temperature: float) -> Floats:
        sample = loss_panel(
            guards.system, train.take(guards.rng.permutation(train.rows)[:hours]), chain.settings, scale_mw
        )
        stopped = chain.anneal(sample, guard_panel(guards.strict, guards.kept, chain.settings), moves, temperature)
        guards.review(values := chain.settings * STEPS, stopped)
        return np.asarray(values)

    first, last = np.transpose([_SAMPLED_HOURS, _TEMPERATURES])
    for k, (hours, temperature) in enumerate(np.geomspace(first, last, rounds), 1):
        values = anneal(round(hours), moves, temperature)
        if k > rounds // 3 and k % 2 and guards.pass_all(values):
            yield chain.settings
        guards.add_from_training(values)
        if k % 2 == 0 and k < rounds:
            guards.add_defeats(scheme.relays(chain.settings))
        tick()
    for _ in range(_MOST_MENDS):
        if guards.pass_all(anneal(_SAMPLED_HOURS[1], _MOVES, 0.0)):
            yield chain.settings
            return
