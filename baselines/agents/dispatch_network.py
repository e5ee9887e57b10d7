"""The network of `ppo-dispatch`, as plain arrays. It decides each unit's commitment in turn, and then sets outputs.

An action of Dispatch-v1 has a *wish* for each of the N units, which is positive for on, and whose size says how
reluctantly the environment may overrule it. The set points follow. The layers, each a weight and a bias, are:

    state      = relu(SECOND(relu(FIRST(inputs))))
    logit[i]   = DIRECT(state)[i] + WISH(relu(CONTEXT(state) + EARLIER(the units decided before i)))[i]
    set points = SET_POINT(relu(HIDDEN(relu(TRUNK(state) + RUNNING(commitment)))))
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcuc_bench._util.arrays import Ints
from fcuc_bench.baselines.agents.commit_network import Weights
from fcuc_bench.baselines.policies.playing import AddNote, Policy
from fcuc_bench.envs.fleet.estimates import SPAN_STARTS_H
from fcuc_bench.envs.observation import WINDOW_H, Observation, observation_parts
from fcuc_bench.errors import InputError
from fcuc_bench.model import System
from fcuc_bench.model.forecast import outcomes_mw
from fcuc_bench.model.system import with_known_dynamics
from fcuc_bench.physics.records import pack

# Each layer's place in the list.
FIRST, SECOND, CONTEXT, DIRECT, EARLIER, WISH, TRUNK, RUNNING, HIDDEN, SET_POINT = range(10)
# The best dispatch jumps as net demand moves. So each of these levels, over peak demand, has an input of its own.
_NET_DEMAND_LEVELS = np.linspace(-0.4, 1.2, 41, dtype=np.float32)
_CORRECTED_H = 6
# A logit that leaves no choice.
CERTAIN = 30.0


def inputs_of(system: System, observations: Observation, forecast_error: bool) -> Weights:
    """Return the network's inputs for a batch of observations, each scaled to about -1 to 1.

    The first N are 1 where a unit must run, -1 where it cannot, and 0 where it is free.
    """
    observed = observation_parts(system, observations)
    series = observed.forecast.copy()
    if forecast_error:
        series[:, :_CORRECTED_H] = _correct_forecast(system, series[:, :_CORRECTED_H], observed.last_sigmas)
    net = series[..., 0] - series[..., 1] - series[..., 2]
    in_day = np.arange(WINDOW_H) < observed.hours_left[:, None]
    # The hours ahead are summed over a few spans: how many are within the day, and how far net demand rises in them.
    hours = np.add.reduceat(1.0 * in_day, SPAN_STARTS_H[1:-1], axis=1)
    rise = np.add.reduceat((net - net[:, :1]) * in_day, SPAN_STARTS_H[1:-1], axis=1)
    level_step = _NET_DEMAND_LEVELS[1] - _NET_DEMAND_LEVELS[0]
    parts = [
        (1 - observed.free) * (2 * observed.on * (1 - observed.out_of_service) - 1),
        2 * observed.on - 1,
        observed.age * (1 - observed.on),
        observed.output * system.ramps_can_bind,
        (1 - np.abs(net[:, :1] - _NET_DEMAND_LEVELS) / level_step).clip(0) * 2,
        5 * (net[:, :1] - 0.5),
        5 * (series[:, 0] - [0.7, 0.0, 0.0]),
        5 * rise / hours.clip(1),
        hours / np.diff(SPAN_STARTS_H[1:]),
        observed.clock,
        2 * observed.stores - 1,
    ]
    return np.concatenate(parts, axis=1, dtype=np.float32)


def _correct_forecast(system: System, forecast: Observation, last_sigmas: Observation) -> Observation:
    """Return the coming hours' forecast, moved by the errors that the last hour's errors make likely."""
    sigmas = last_sigmas[:, None] * system.forecast_error.correlations ** np.arange(1, forecast.shape[1] + 1)[:, None]
    forecast_mw = forecast.reshape(-1, 3).astype(np.float64) * system.scale_mw
    expected_mw = outcomes_mw(pack(system).grid, forecast_mw, sigmas.reshape(-1, 1, 3))
    return np.where(sigmas == 0, forecast, expected_mw.reshape(forecast.shape) / system.scale_mw).astype(np.float32)


def decision_order(system: System) -> Ints:
    """Return the units in the order in which they are decided, the largest first."""
    return np.argsort(-system.p_max_mw, kind="stable")


def wish_strengths(order: Ints) -> Weights:
    """Return the size of each unit's wish: 1 for the first in `order`, falling toward 0.5 for the last."""
    return (1 - np.argsort(order) / (2 * len(order))).astype(np.float32)


def hidden_state(layers: Sequence[Any], inputs: Any) -> Any:
    """Return the state that both parts of the action are made from. The arrays may be NumPy's or PyTorch's."""
    return _apply(layers[SECOND], _apply(layers[FIRST], inputs).clip(min=0)).clip(min=0)


def set_points(layers: Sequence[Any], state: Any, on: Any) -> Any:
    """Return the action's entries after the wishes, for the commitment `on`, in NumPy or PyTorch."""
    hidden = (_apply(layers[TRUNK], state) + _apply(layers[RUNNING], 2 * on - 1)).clip(min=0)
    return _apply(layers[SET_POINT], _apply(layers[HIDDEN], hidden).clip(min=0))


def _apply(layer: Any, values: Any) -> Any:
    weight, bias = layer
    return values @ weight.T + bias


@dataclass(frozen=True, eq=False)
class DispatchNetwork:
    """A trained network. It plays any system that has its `fleet_hash`, and was trained on that of `system_hash`."""

    system_name: str
    system_hash: str
    fleet_hash: str
    margin_sigmas: float
    layers: list[tuple[Weights, Weights]]

    def actions(self, system: System, observations: Observation, forecast_error: bool) -> Weights:
        """Return an action of Dispatch-v1 for each observation."""
        inputs = inputs_of(system, observations, forecast_error)
        order = decision_order(system)
        count = len(system.units)
        state = hidden_state(self.layers, inputs)
        context = _apply(self.layers[CONTEXT], state)
        logits = _apply(self.layers[DIRECT], state) + self.layers[WISH][1]
        on = np.zeros((len(inputs), count), np.float32)
        for i in order:
            logit = logits[:, i] + context.clip(0) @ self.layers[WISH][0][i]
            # A unit that is not free keeps the state that it must have.
            on[:, i] = np.where(inputs[:, i], inputs[:, i], logit) > 0
            context += (2 * on[:, [i]] - 1) * self.layers[EARLIER][0][:, i]
        levels = set_points(self.layers, state, on).clip(-1, 1)
        levels[:, :count] = np.where(on, levels[:, :count], -1)
        return np.hstack([(2 * on - 1) * wish_strengths(order), levels])

    def check_system(self, system: System) -> None:
        """Raise InputError unless the system has the fleet that it was trained on."""
        if system.fleet_hash != self.fleet_hash:
            raise InputError(
                f"These ppo-dispatch weights were trained for {self.system_name}, and {system.name} has other units, "
                "batteries or limits of output. Train your own with: fcuc train --method ppo-dispatch --suite SUITE"
            )

    def act(self, observation: Observation, system: System, forecast_error: bool, add_note: AddNote) -> Weights:
        """Return the action for one observation, with a note if the system is not just the one it was trained on."""
        self.check_system(system)
        if with_known_dynamics(system).content_hash != self.system_hash:
            add_note(f"It was trained on {self.system_name}, at another price, rule or setting than this.")
        return np.asarray(self.actions(system, observation[None], forecast_error)[0])

    def policy(self) -> Policy:
        return Policy(self.act, "dispatch-v1", self.margin_sigmas)
