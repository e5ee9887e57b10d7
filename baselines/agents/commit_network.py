"""The network of `ppo`, as plain arrays that NumPy runs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.secure import CommitmentTable
from fcuc_bench.errors import InputError
from fcuc_bench.model import System
from fcuc_bench.model.system import hashes_at_usual_prices, with_shedding, with_ufls_price

Weights = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class Network:
    """A ReLU network from the standardised observation to one logit for each of SecureCommitments' actions.

    `margin_sigmas` is the mask's margin under forecast error; with known data it has none. `ufls_eur_per_mw` is
    the price that it was trained at, which the first release did not store.
    """

    system_name: str
    system_hash: str
    margin_sigmas: float
    mean: Weights
    spread: Weights
    layers: list[tuple[Weights, Weights]]
    ufls_eur_per_mw: float | None = None

    def logits(self, observations: Observation) -> Weights:
        values = (observations - self.mean) / self.spread
        for depth, (weight, bias) in enumerate(self.layers):
            values = (np.maximum(values, 0) if depth else values) @ weight.T + bias
        return values

    def choose(self, observations: Observation, masks: Bools) -> NDArray[np.intp]:
        return np.asarray(np.where(masks, self.logits(observations), -np.inf).argmax(axis=-1))

    def check_system(self, system: System) -> None:
        """Another UFLS price or shedding rule changes neither what the network sees nor its list of actions."""
        at_own_price = with_ufls_price(
            with_shedding(system, "optimal"),
            system.ufls_eur_per_mw if self.ufls_eur_per_mw is None else self.ufls_eur_per_mw,
        )
        if self.system_hash not in hashes_at_usual_prices(at_own_price):
            raise InputError(
                f"These ppo weights were trained for {self.system_name}, and {system.name} has other "
                "parameters. Train your own with: fcuc train --suite SUITE"
            )

    def policy(self, margin_of: Callable[[System], float] | None = None) -> Policy:
        """By default its mask has the margin that it was trained with."""
        tables: dict[bool, CommitmentTable] = {}

        def act(observation: Observation, system: System, forecast_error: bool) -> Bools:
            self.check_system(system)
            if forecast_error not in tables:
                sigmas = margin_of(system) if margin_of else self.margin_sigmas
                tables[forecast_error] = CommitmentTable(system, sigmas * forecast_error)
            table = tables[forecast_error]
            # Outages and must-take power come last. They are 0 where there are none, and a network that was
            # trained without them meets them only in its mask.
            seen = np.pad(observation, (0, len(self.mean)))[: len(self.mean)]
            return table.commitment_of(int(self.choose(seen, table.mask_of(observation))), observation)

        return Policy(act)
