"""The search of a small fleet: start from a lower bound on every set, and refine those that the MIP wants."""

from typing import NamedTuple, Protocol

import numpy as np

from fcuc_bench.baselines.mip.sets import Columns, choose_sets, price_all
from fcuc_bench.baselines.settings import Search
from fcuc_bench.baselines.solution import Best
from fcuc_bench.kernels.commitments import Classes
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints

_FIRST_PER_HOUR = 4
_LAST_STEP_S = 5.0


class Refined(NamedTuple):
    """For each row: the best dispatch found, and a lower bound on its cost (infinite if it has none)."""

    dispatch_mw: Floats
    bound_eur: Floats


class Pricing(Protocol):
    """What a search needs to know of an objective. Each row of `online` is a set, in that row's `hour`."""

    @property
    def scenario(self) -> Scenario: ...

    def least_cost_eur(self, hour: Ints, online: Bools) -> Floats:
        """A cheap lower bound."""

    def refine(self, hour: Ints, online: Bools, search: Search) -> Refined: ...

    def candidate(self, schedule_mw: Floats) -> Best: ...


class SetResult(NamedTuple):
    """`online` is the best commitment if ramps did not bind; `unserved` lists hours, from 0, with no set."""

    best: Best
    online: Bools | None
    unserved: list[int]


def search_sets(target: Pricing, classes: Classes, search: Search, columns: Columns | None = None) -> SetResult:
    """Over all sets, unless `columns` gives some with their least costs."""
    scenario = target.scenario
    columns = price_all(scenario, classes, target.least_cost_eur) if columns is None else columns
    dispatch_mw, refined = np.zeros(columns.online.shape), np.zeros(len(columns.hour), np.bool_)

    def refine_columns(wanted: Bools) -> None:
        if len(todo := np.flatnonzero(wanted & ~refined)):
            found = target.refine(columns.hour[todo], columns.online[todo], search.at_least(_LAST_STEP_S))
            columns.cost_eur[todo] = np.maximum(columns.cost_eur[todo], found.bound_eur)
            dispatch_mw[todo], refined[todo] = found.dispatch_mw, True

    per_hour = _FIRST_PER_HOUR
    # First find one good set for each hour, or show that it has none.
    while search.left_s > 0:
        lacking = ~np.isin(columns.hour, columns.hour[refined & np.isfinite(columns.cost_eur)]) & ~refined
        if not lacking.any():
            break
        refine_columns(lacking & (columns.rank(np.where(refined, np.inf, columns.cost_eur)) < per_hour))
        per_hour *= 2
    best, online, per_hour = Best(), None, _FIRST_PER_HOUR
    while not (unserved := columns.unserved_hours(scenario.hours)):
        alive = np.flatnonzero(np.isfinite(columns.cost_eur))
        choice = choose_sets(scenario, classes, columns[alive], search)
        best = best.merge(Best(bound_eur=choice.bound_eur))
        if choice.picked is None:
            return SetResult(best, online, [])
        picked, regret_eur = alive[choice.picked], np.full(len(refined), np.inf)
        online, promised_eur = columns.online[picked], columns.cost_eur[picked]
        regret_eur[alive] = choice.relaxation.regret_eur
        refine_columns(np.isin(np.arange(len(refined)), picked))
        best = best.merge(target.candidate(dispatch_mw[picked]))
        settled = (columns.cost_eur[picked] <= promised_eur + 1e-9).all()
        if settled or best.within(search.gap) or search.left_s <= 0:
            return SetResult(best, online, [])
        promising = choice.relaxation.bound_eur + regret_eur < best.cost_eur
        refine_columns(promising & (columns.rank(np.where(refined, np.inf, regret_eur)) < per_hour))
        per_hour += _FIRST_PER_HOUR
    return SetResult(Best(bound_eur=np.inf), None, unserved)
