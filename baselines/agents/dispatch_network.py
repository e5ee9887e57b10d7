"""The network of `ppo-dispatch`, as plain arrays. It wishes each unit on or off in turn, and then sets outputs."""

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

FIRST, SECOND, CONTEXT, DIRECT, EARLIER, WISH, TRUNK, RUNNING, HIDDEN, SET_POINT = range(10)
# The best dispatch jumps as net demand moves. So each of these levels, over peak demand, has an input of its own.
_LEVELS = np.linspace(-0.4, 1.2, 41, dtype=np.float32)
_CORRECTED_H = 6
# A logit that leaves no choice.
CERTAIN = 30.0


def inputs_of(system: System, observations: Observation, forecast_error: bool) -> Weights:
    """The first N are 1 where a unit must run, -1 where it cannot, and 0 where it is free."""
    seen = observation_parts(system, observations)
    series = seen.forecast.copy()
    if forecast_error:
        series[:, :_CORRECTED_H] = _corrected(system, series[:, :_CORRECTED_H], seen.last_sigmas)
    net = series[..., 0] - series[..., 1] - series[..., 2]
    in_day = np.arange(WINDOW_H) < seen.hours_left[:, None]
    hours, rise = (
        np.add.reduceat(own, SPAN_STARTS_H[1:-1], axis=1) for own in (1.0 * in_day, (net - net[:, :1]) * in_day)
    )
    parts = [
        (1 - seen.free) * (2 * seen.on * (1 - seen.out_of_service) - 1),
        2 * seen.on - 1,
        seen.age * (1 - seen.on),
        seen.output * system.ramps_can_bind,
        (1 - np.abs(net[:, :1] - _LEVELS) / (_LEVELS[1] - _LEVELS[0])).clip(0) * 2,
        5 * (net[:, :1] - 0.5),
        5 * (series[:, 0] - [0.7, 0.0, 0.0]),
        5 * rise / hours.clip(1),
        hours / np.diff(SPAN_STARTS_H[1:]),
        seen.clock,
        2 * seen.stores - 1,
    ]
    return np.concatenate(parts, axis=1, dtype=np.float32)


def _corrected(system: System, forecast: Observation, last_sigmas: Observation) -> Observation:
    """By what the last hour's errors say of the next ones."""
    sigmas = last_sigmas[:, None] * system.forecast_error.correlations ** np.arange(1, forecast.shape[1] + 1)[:, None]
    forecast_mw = forecast.reshape(-1, 3).astype(np.float64) * system.scale_mw
    expected_mw = outcomes_mw(pack(system).grid, forecast_mw, sigmas.reshape(-1, 1, 3))
    return np.where(sigmas == 0, forecast, expected_mw.reshape(forecast.shape) / system.scale_mw).astype(np.float32)


def turns_of(system: System) -> Ints:
    """The largest unit is decided first, and its wish is the strongest."""
    return np.argsort(-system.p_max_mw, kind="stable")


def strengths_of(turns: Ints) -> Weights:
    return (1 - np.argsort(turns) / (2 * len(turns))).astype(np.float32)


def hidden_state(layers: Sequence[Any], inputs: Any) -> Any:
    """This and `set_points` serve both NumPy and PyTorch."""
    return through(layers[SECOND], through(layers[FIRST], inputs).clip(min=0)).clip(min=0)


def set_points(layers: Sequence[Any], state: Any, on: Any) -> Any:
    """The action's entries after the wishes."""
    both = (through(layers[TRUNK], state) + through(layers[RUNNING], 2 * on - 1)).clip(min=0)
    return through(layers[SET_POINT], through(layers[HIDDEN], both).clip(min=0))


def through(layer: Any, values: Any) -> Any:
    weight, bias = layer
    return values @ weight.T + bias


@dataclass(frozen=True, eq=False)
class DispatchNetwork:
    """It plays any system of its `fleet_hash`, and was trained on that of `system_hash`."""

    system_name: str
    system_hash: str
    fleet_hash: str
    margin_sigmas: float
    layers: list[tuple[Weights, Weights]]

    def actions(self, system: System, observations: Observation, forecast_error: bool) -> Weights:
        inputs, turns, count = inputs_of(system, observations, forecast_error), turns_of(system), len(system.units)
        state = hidden_state(self.layers, inputs)
        context = through(self.layers[CONTEXT], state)
        logits = through(self.layers[DIRECT], state) + self.layers[WISH][1]
        on = np.zeros((len(inputs), count), np.float32)
        for i in turns:
            logit = logits[:, i] + context.clip(0) @ self.layers[WISH][0][i]
            on[:, i] = np.where(inputs[:, i], inputs[:, i], logit) > 0
            context += (2 * on[:, [i]] - 1) * self.layers[EARLIER][0][:, i]
        levels = set_points(self.layers, state, on).clip(-1, 1)
        levels[:, :count] = np.where(on, levels[:, :count], -1)
        return np.hstack([(2 * on - 1) * strengths_of(turns), levels])

    def check_system(self, system: System) -> None:
        if system.fleet_hash != self.fleet_hash:
            raise InputError(
                f"These ppo-dispatch weights were trained for {self.system_name}, and {system.name} has other units, "
                "batteries or limits of output. Train your own with: fcuc train --method ppo-dispatch --suite SUITE"
            )

    def act(self, observation: Observation, system: System, forecast_error: bool, add_note: AddNote) -> Weights:
        self.check_system(system)
        if with_known_dynamics(system).content_hash != self.system_hash:
            add_note(f"It was trained on {self.system_name}, at another price, rule or setting than this.")
        return np.asarray(self.actions(system, observation[None], forecast_error)[0])

    def policy(self) -> Policy:
        return Policy(self.act, "dispatch-v1", self.margin_sigmas)
