"""The distribution of net demand in the hours to come, and the penalties for imbalance that a commitment risks.

A value's "normal score" is the value of the same rank in a standard normal distribution. It puts net demand in one of
21 "bins". Where the simulator must run for each, the bins are merged into 5 "outcomes".
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.policies.playing import Episode, Policy, play, replaying
from fcuc_bench.envs import state
from fcuc_bench.envs.observation import decode_observation, last_sigmas
from fcuc_bench.model import Scenario
from fcuc_bench.model.device import BALANCE_TOLERANCE_MW
from fcuc_bench.model.forecast import outcomes_mw
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.model.store import battery_range_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.feasibility import output_range
from fcuc_bench.scoring.hour import PENALTY_EUR

_DRAWS = 2048
_BIN_EDGES = np.linspace(-3.5, 3.5, 22)
_BIN_MIDDLES = (_BIN_EDGES[1:] + _BIN_EDGES[:-1]) / 2
_CHANCE_BELOW_EDGE = np.r_[0, ndtr(_BIN_EDGES[1:-1]), 1]
BIN_CHANCES = np.diff(_CHANCE_BELOW_EDGE)
_OUTCOME_OF_BIN = np.digitize(_BIN_MIDDLES, [-1.5, -0.5, 0.5, 1.5])
_JOINT_CHANCES = (np.arange(5)[:, None] == _OUTCOME_OF_BIN) * BIN_CHANCES
OUTCOME_CHANCES = _JOINT_CHANCES.sum(axis=1)
# (outcomes, bins): multiplying by it averages each outcome's bins.
BINS_TO_OUTCOMES = _JOINT_CHANCES / OUTCOME_CHANCES[:, None]


class Outlook(NamedTuple):
    """Equally likely values of net demand and of the most that may be generated, each sorted, as (hours, draws).

    `correlation` is that of net demand's normal score in each hour with that in the hour before.
    """

    net_mw: Floats
    most_mw: Floats
    correlation: Floats

    @property
    def bin_edges_mw(self) -> Floats:
        ranks = (_CHANCE_BELOW_EDGE * (self.net_mw.shape[1] - 1)).round().astype(np.int64)
        return self.net_mw[:, ranks]

    @property
    def bin_middles_mw(self) -> Floats:
        edges_mw = self.bin_edges_mw
        return (edges_mw[:, 1:] + edges_mw[:, :-1]) / 2

    @property
    def outcomes_mw(self) -> Floats:
        return np.asarray(self.bin_middles_mw @ BINS_TO_OUTCOMES.T)

    def transition_chances(self, t: int) -> Floats:
        """Return the chance of each bin in hour t (columns), given each bin in the hour before (rows)."""
        means = self.correlation[t] * _BIN_MIDDLES
        chance_below = ndtr((_BIN_EDGES[1:-1] - means[:, None]) / np.sqrt(1 - self.correlation[t] ** 2))
        return np.asarray(np.diff(chance_below, axis=1, prepend=0.0, append=1.0))


def outlook_of(day: Scenario, last_errors: Floats | None) -> Outlook:
    """Return the day's outlook, given the errors of demand, wind and solar in the hour before it.

    They are in standard deviations, and 0 where unknown. None means that the forecast is certain. An error e with
    hourly correlation r leads, h hours later, to a normal error of mean r^h e and variance 1 - r^2h.
    """
    if last_errors is None:
        return Outlook(day.net_demand_mw[:, None], day.most_generation_mw[:, None], np.zeros(day.hours))
    correlations = day.system.forecast_error.correlations
    persistence = correlations ** np.arange(day.hours + 1)[:, None] * (last_errors != 0)
    spread = np.sqrt(1 - persistence**2)
    sigmas = (persistence * last_errors)[1:, None] + spread[1:, None] * _normal_draws()
    real_mw = outcomes_mw(pack(day.system).grid, day.series_mw, sigmas)
    net_mw = real_mw @ [1.0, -1.0, -1.0]
    most_mw = np.maximum(real_mw[..., 0] - day.uncurtailable_mw[:, None], net_mw)
    variance = real_mw[:, :128].var(axis=1) + 1e-12
    correlation = np.average(correlations * spread[:-1] / spread[1:], axis=1, weights=variance)
    return Outlook(np.sort(net_mw), np.sort(most_mw), correlation)


@cache
def _normal_draws() -> Floats:
    """Return standard normal values, (draws, 3), that are evenly spread and the same on every run."""
    from scipy.stats import qmc

    return np.asarray(ndtri(qmc.Sobol(3, scramble=False).random(_DRAWS) + 0.5 / _DRAWS))


def expected_penalty_eur(day: Scenario, outlook: Outlook, t: int, least_mw: Floats, most_mw: Floats) -> Floats:
    """Return the expected penalty for imbalance in hour t, if total output can be from `least_mw` to `most_mw`."""
    return _mean_penalty_above_eur(day, outlook.net_mw[t], most_mw) + surplus_penalty_eur(day, outlook, t, least_mw)


def surplus_penalty_eur(day: Scenario, outlook: Outlook, t: int, least_mw: Floats) -> Floats:
    """Return the expected penalty for surplus in hour t, if total output cannot go below `least_mw`."""
    return _mean_penalty_above_eur(day, -outlook.most_mw[t, ::-1], -least_mw)


def _mean_penalty_above_eur(day: Scenario, sorted_mw: Floats, limit_mw: Floats) -> Floats:
    """Return, for each limit, the mean penalty of the values. One above the limit costs a fixed sum, and more by MW."""
    first_above = np.searchsorted(sorted_mw, limit_mw + BALANCE_TOLERANCE_MW, side="right")
    count_above = len(sorted_mw) - first_above
    sum_above_mw = np.append(np.cumsum(sorted_mw[::-1])[::-1], 0.0)[first_above]
    excess_mw = sum_above_mw - count_above * limit_mw
    fixed_eur = pack(day.system).grid["fixed_penalty_eur"][0]
    return np.asarray((count_above * fixed_eur + PENALTY_EUR * excess_mw) / len(sorted_mw))


def coming_hour_ranges(day: Scenario, online: Bools, past: state.Past | None = None) -> tuple[Floats, Floats, Bools]:
    """Return the least and most output of each unit and battery, by commitment, and which keep the RoCoF limit.

    `past` has the state before the hour for each commitment, and is by default the day's start.
    """
    units, grid = pack(day.system)
    past = past or state.initial_past(day).take(np.zeros(len(online), np.int64))
    low_mw, high_mw = np.zeros((2, len(online), len(day.system.column_names)))
    keeps_rocof = np.empty(len(online), np.bool_)
    for row, on in enumerate(online.astype(np.float64)):
        keeps_rocof[row] = output_range(units, grid, on, past.last_mw[row], low_mw[row], high_mw[row]) < 1e-5
        for k, level_mwh in enumerate(past.store_mwh[row, state.LEVEL]):
            low_mw[row, len(units) + k], high_mw[row, len(units) + k] = battery_range_mw(grid, k, level_mwh)
    return low_mw, high_mw, keeps_rocof


def expected_score_eur(day: Scenario, policy: Policy, episode: Episode, seed: int, trips: bool) -> float:
    """Return an episode's score, with each penalty for imbalance replaced by its expectation, given what was known.

    Penalties are rare and large, so the plain mean of a few episodes would miss most of them.
    """
    system = day.system
    if policy.actions == "fleet":
        # The same day again in Commit-v0, whose observations can be decoded.
        episode = play(replaying(episode.schedule_mw[:, system.unit_columns] > 0), day, seed, True, trips)
    total_eur = 0.0
    for observation, info in zip(episode.observations, episode.infos, strict=False):
        hour = first_hours(decode_observation(system, observation), 1)
        low_mw, high_mw, _ = coming_hour_ranges(hour, info["dispatch_mw"][None, system.unit_columns] > 0)
        outlook = outlook_of(hour, last_sigmas(system, observation))
        penalty_eur = expected_penalty_eur(hour, outlook, 0, low_mw.sum(axis=1), high_mw.sum(axis=1))[0]
        if any(violation.unit for violation in info["violations"]):
            penalty_eur = info["penalty_eur"]
        total_eur += info["operation_cost_eur"] + info["ufls_cost_eur"] + penalty_eur
    return float(total_eur)
