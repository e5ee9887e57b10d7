"""The network of `ppo-fleet`, as plain arrays. It scores each of Fleet-v0's candidates by the same weights."""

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
OWN = offers.FEATURES + SPANS
SHARED = OWN + 2 * SPANS + offers.NET_DEMAND
_COSTS = slice(offers.COST, offers.COST + SPANS)
# Small differences in cost decide, so they are spread out, and large ones are squeezed.
_GAINS = np.ones(OWN, np.float32)
_GAINS[_COSTS] = _GAINS[[offers.UFLS, offers.RISK]] = 8
_GAINS[offers.FEATURES :] = 3


def inputs_of(observations: Observation) -> tuple[Weights, Weights, Weights]:
    """Each candidate's inputs; those that all share; and the least cost of holding on to the end of each span.

    Costs are taken relative to the cheapest allowed candidate's. The shared inputs include those of the first
    candidate, which is the present commitment.
    """
    own, island = np.split(observations, [CANDIDATES * offers.FEATURES], axis=-1)
    own = own.reshape(*own.shape[:-1], CANDIDATES, offers.FEATURES)
    ends_h = np.minimum(np.array(SPAN_STARTS_H, np.float32), np.round(island[..., [offers.HOURS_LEFT]] * WINDOW_H))
    hours, allowed = np.diff(ends_h), own[..., [offers.ALLOWED]] > 0
    held = own[..., [offers.START]] + (own[..., _COSTS] * hours[..., None, :]).cumsum(axis=-1)
    # After the day's end nothing is allowed, and all is 0.
    shown = allowed | ~allowed.any(axis=-2, keepdims=True)
    least_held, least_cost = (np.where(shown, cost, np.inf).min(axis=-2) for cost in (held, own[..., _COSTS]))
    own = np.concatenate([own, held - least_held[..., None, :]], axis=-1)
    own[..., _COSTS] -= least_cost[..., None, :]
    own = np.arcsinh(own * _GAINS)
    price_of_holding = np.arcsinh(least_held - (least_cost * hours).cumsum(axis=-1))
    shared = [
        own[..., 0, :],
        price_of_holding,
        hours / np.diff(SPAN_STARTS_H),
        np.arcsinh(island[..., : offers.NET_DEMAND]),
    ]
    return own, np.concatenate(shared, axis=-1, dtype=np.float32), least_held


@dataclass(frozen=True, eq=False)
class FleetNetwork:
    """`layers` are those of the shared inputs, of a candidate's, the hidden one, the last, and a linear bypass.

    `margin_sigmas` is the mask's margin under forecast error.
    """

    margin_sigmas: float
    layers: list[tuple[Weights, Weights]]

    def logits(self, observations: Observation) -> Weights:
        own, shared, _ = inputs_of(observations)

        def layer(depth: int, values: Weights) -> Weights:
            return values @ self.layers[depth][0].T + self.layers[depth][1]

        hidden = layer(2, (layer(0, shared)[..., None, :] + layer(1, own)).clip(0)).clip(0)
        return (layer(3, hidden) + layer(4, own))[..., 0]

    def choose(self, observations: Observation, masks: Bools) -> NDArray[np.intp]:
        return np.asarray(np.where(masks, self.logits(observations), -np.inf).argmax(axis=-1))

    def policy(self) -> Policy:
        def act(observation: Observation, mask: Bools) -> NDArray[np.intp]:
            return self.choose(observation, mask)

        return Policy(act, "fleet", self.margin_sigmas)
