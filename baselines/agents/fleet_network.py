"""The network of `ppo-fleet`, as plain arrays. It scores each of Fleet-v0's candidate commitments by the same weights.

An observation lists each candidate's features, and then the island's. Among a candidate's are the cost of starting it,
and its estimated cost an hour in each of a few *spans* of the hours ahead.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.agents.commit_network import Weights
from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.envs.fleet import offers
from fcuc_bench.envs.fleet.candidates import CANDIDATES
from fcuc_bench.envs.fleet.estimates import SPAN_STARTS_H
from fcuc_bench.envs.observation import WINDOW_H, Observation

SPANS = len(SPAN_STARTS_H) - 1
# How many inputs each candidate has, and how many all share.
CANDIDATE_INPUTS = offers.FEATURES + SPANS
SHARED_INPUTS = CANDIDATE_INPUTS + 2 * SPANS + offers.NET_DEMAND
_COSTS = slice(offers.COST, offers.COST + SPANS)
# Small differences in cost decide, so they are spread out, and large ones are squeezed.
_INPUT_GAINS = np.ones(CANDIDATE_INPUTS, np.float32)
_INPUT_GAINS[_COSTS] = _INPUT_GAINS[[offers.UFLS, offers.RISK]] = 8
_INPUT_GAINS[offers.FEATURES :] = 3


def inputs_of(observations: Observation) -> tuple[Weights, Weights, Weights]:
    """Return each candidate's inputs, those that all share, and the least cost of holding one to the end of each span.

    Costs are taken relative to the cheapest allowed candidate's. The shared inputs include those of the first
    candidate, which is the present commitment.
    """
    candidates, island = np.split(observations, [CANDIDATES * offers.FEATURES], axis=-1)
    candidates = candidates.reshape(*candidates.shape[:-1], CANDIDATES, offers.FEATURES)
    ends_h = np.minimum(np.array(SPAN_STARTS_H, np.float32), np.round(island[..., [offers.HOURS_LEFT]] * WINDOW_H))
    hours = np.diff(ends_h)
    allowed = candidates[..., [offers.ALLOWED]] > 0
    holding_cost = candidates[..., [offers.START]] + (candidates[..., _COSTS] * hours[..., None, :]).cumsum(axis=-1)
    # Only allowed candidates count for the least cost. After the day's end there are none, and all count as 0.
    counted = allowed | ~allowed.any(axis=-2, keepdims=True)
    least_holding_cost, least_cost = (
        np.where(counted, cost, np.inf).min(axis=-2) for cost in (holding_cost, candidates[..., _COSTS])
    )
    candidates = np.concatenate([candidates, holding_cost - least_holding_cost[..., None, :]], axis=-1)
    candidates[..., _COSTS] -= least_cost[..., None, :]
    candidates = np.arcsinh(candidates * _INPUT_GAINS)
    price_of_holding = np.arcsinh(least_holding_cost - (least_cost * hours).cumsum(axis=-1))
    shared = [
        candidates[..., 0, :],
        price_of_holding,
        hours / np.diff(SPAN_STARTS_H),
        np.arcsinh(island[..., : offers.NET_DEMAND]),
    ]
    return candidates, np.concatenate(shared, axis=-1, dtype=np.float32), least_holding_cost


@dataclass(frozen=True, eq=False)
class FleetNetwork:
    """A trained network, with `margin_sigmas` as its mask's margin under forecast error.

    Its five `layers` are for the shared inputs, a candidate's inputs, the hidden state, the logit, and a linear bypass.
    """

    margin_sigmas: float
    layers: list[tuple[Weights, Weights]]

    def logits(self, observations: Observation) -> Weights:
        """Return a score for each candidate of each observation."""
        candidates, shared, _ = inputs_of(observations)

        def layer(depth: int, values: Weights) -> Weights:
            return values @ self.layers[depth][0].T + self.layers[depth][1]

        hidden = layer(2, (layer(0, shared)[..., None, :] + layer(1, candidates)).clip(0)).clip(0)
        return (layer(3, hidden) + layer(4, candidates))[..., 0]

    def choose(self, observations: Observation, masks: Bools) -> NDArray[np.intp]:
        """Return the allowed candidate with the highest score, for each observation."""
        return np.asarray(np.where(masks, self.logits(observations), -np.inf).argmax(axis=-1))

    def policy(self) -> Policy:
        def act(observation: Observation, mask: Bools) -> NDArray[np.intp]:
            return self.choose(observation, mask)

        return Policy(act, "fleet", self.margin_sigmas)
