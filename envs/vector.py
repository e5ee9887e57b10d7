"""The native vector environment: all episodes step in one compiled kernel, on several threads."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numba import config
from numpy.typing import ArrayLike

from fcuc_bench.arrays import Bools, Floats
from fcuc_bench.envs import types as at
from fcuc_bench.envs.actions import action_space, as_actions
from fcuc_bench.envs.episodes import Days, Episodes, choose_days
from fcuc_bench.envs.kernel import step_rows
from fcuc_bench.envs.observation import Observation
from fcuc_bench.errors import InputError

MAX_ENVS = 65_536
# Fewer rows than this are done before another thread has woken.
_ROWS_A_THREAD = 16
_TOTALS = {
    "operation_cost_eur": at.OPERATION,
    "ufls_cost_eur": at.UFLS,
    "penalty_eur": at.PENALTY,
    "cost": at.SAFETY,
    "rebalanced_mw": at.REBALANCED,
}


class DayVectorEnv(VectorEnv):
    """Gives the trajectories of SyncVectorEnv: the step after a day's last begins the next day."""

    metadata: dict[str, Any] = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012
    sets_output: ClassVar[bool]

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Days | None = None,
        *,
        suite: str | None = None,
        split: str | None = None,
        forecast_error: bool = False,
        threads: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        if not 1 <= num_envs <= MAX_ENVS:
            raise InputError(f"num_envs is {num_envs}; it must be from 1 to {MAX_ENVS:,}.")
        if render_mode is not None:
            raise InputError("The native vector environment does not render; use vectorization_mode='sync'.")
        self.num_envs = num_envs
        self.episodes = Episodes(choose_days(scenario, suite, split), num_envs, forecast_error)
        self.system = self.episodes.system
        self.single_observation_space = self.episodes.observation_space
        self.single_action_space = action_space(self.system, self.sets_output)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        threads = max(1, min(threads or config.NUMBA_NUM_THREADS, num_envs // _ROWS_A_THREAD))
        self._shares = list(pairwise(np.linspace(0, num_envs, threads + 1).astype(int).tolist()))
        self._observations = self.episodes.new_observations()
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Sub-environment i takes `seed + i`. `options["reset_mask"]` resets only some."""
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=seed)
            seed = [None if seed is None else seed + i for i in range(self.num_envs)]
        options = dict(options or {})
        chosen = np.array(options.pop("reset_mask", np.ones(self.num_envs)), dtype=np.bool_)
        if len(seed) != self.num_envs or chosen.shape != (self.num_envs,):
            raise InputError(f"A list of seeds, or a reset_mask, needs {self.num_envs} entries.")
        if not chosen.all():
            self.episodes.require_started()
        self.episodes.reset(chosen.nonzero()[0].tolist(), seed, self.np_random, options, self._observations)
        return self._observations.copy(), self._names(chosen)

    def step(self, actions: ArrayLike) -> tuple[Observation, Floats, Bools, Bools, dict[str, Any]]:
        run = self.episodes
        run.require_started()
        rows = as_actions(actions, tuple(self.action_space.shape or ()), not self.sets_output)
        outcome, played = at.new_outcome(self.num_envs, len(self.system.units)), ~run.done()
        inputs = *run.packed, run.days, run.state, run.drawable, run.forecast_error

        def step_share(first: int, end: int) -> None:
            step_rows(*inputs, first, end, rows, outcome, self._observations)

        others = [self._pool().submit(step_share, *share) for share in self._shares[1:]]
        step_share(*self._shares[0])
        for other in others:
            other.result()
        info: dict[str, Any] = {}
        if played.any():
            info = {key: outcome.totals[:, column] for key, column in _TOTALS.items()}
            info |= {"dispatch_mw": outcome.dispatch_mw, "ufls_mw": outcome.ufls_mw}
            info |= {"violation_amounts": outcome.violations, "hour": run.state.clock[:, at.HOUR].copy()}
            info |= {f"_{key}": played for key in info}
        if not played.all():
            info |= self._names(~played)
        reward = outcome.totals[:, at.REWARD].copy()
        return self._observations.copy(), reward, run.done(), np.zeros(self.num_envs, np.bool_), info

    def action_masks(self) -> Bools:
        """A row for each sub-environment, as its own `action_masks` would give it."""
        return self.episodes.masks()

    def close_extras(self, **kwargs: Any) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown(wait=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pools": {}}

    def _pool(self) -> ThreadPoolExecutor:
        """One for each process, since threads do not survive a fork."""
        if os.getpid() not in self._pools:
            self._pools = {os.getpid(): ThreadPoolExecutor(len(self._shares) - 1)}
        return self._pools[os.getpid()]

    def _names(self, fresh: Bools) -> dict[str, Any]:
        names = np.full(self.num_envs, None, dtype=object)
        names[fresh] = [self.episodes.scenarios[day].name for day in self.episodes.state.clock[fresh, at.DAY]]
        return {"scenario": names, "_scenario": fresh}


class CommitVectorEnv(DayVectorEnv):
    sets_output = False


class DispatchVectorEnv(DayVectorEnv):
    sets_output = True
