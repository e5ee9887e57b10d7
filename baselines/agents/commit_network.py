"""The network of `ppo`, as plain arrays that NumPy runs.

It picks one of an island's distinct commitments. A mask allows only those that can serve the coming hour.
"""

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
class CommitNetwork:
    """A ReLU network from the observation to one logit for each distinct commitment.

    Attributes:
        system_name: The system that it was trained on.
        system_hash: That system's hash, under optimal UFLS.
        margin_sigmas: The mask's margin under forecast error. With known data it has none.
        mean: What is taken from each entry of an observation.
        spread: What the entry is then divided by.
        layers: Each layer's weight and bias.
        ufls_eur_per_mw: The price that it was trained at, or None if its file does not say.
    """

    system_name: str
    system_hash: str
    margin_sigmas: float
    mean: Weights
    spread: Weights
    layers: list[tuple[Weights, Weights]]
    ufls_eur_per_mw: float | None = None

    def logits(self, observations: Observation) -> Weights:
        """Return a score for each action, for each observation."""
        values = (observations - self.mean) / self.spread
        for depth, (weight, bias) in enumerate(self.layers):
            if depth > 0:
                values = np.maximum(values, 0)
            values = values @ weight.T + bias
        return values

    def choose(self, observations: Observation, masks: Bools) -> NDArray[np.intp]:
        """Return the allowed action with the highest logit, for each observation."""
        return np.asarray(np.where(masks, self.logits(observations), -np.inf).argmax(axis=-1))

    def check_system(self, system: System) -> None:
        """Raise InputError unless this is the system that it was trained on, but for its price and shedding rule."""
        price = system.ufls_eur_per_mw if self.ufls_eur_per_mw is None else self.ufls_eur_per_mw
        as_trained = with_ufls_price(with_shedding(system, "optimal"), price)
        if self.system_hash not in hashes_at_usual_prices(as_trained):
            raise InputError(
                f"These ppo weights were trained for {self.system_name}, and {system.name} has other "
                "parameters. Train your own with: fcuc train --suite SUITE"
            )

    def policy(self, margin_of: Callable[[System], float] | None = None) -> Policy:
        """Return the network as a policy.

        Under forecast error, its mask asks for spare capacity of `margin_of(system)` standard deviations of that error,
        or by default of as many as in its training.
        """
        # The list of commitments and its mask, without and with forecast error.
        tables: dict[bool, CommitmentTable] = {}

        def act(observation: Observation, system: System, forecast_error: bool) -> Bools:
            """Return which units to run in the coming hour."""
            self.check_system(system)
            if forecast_error not in tables:
                sigmas = margin_of(system) if margin_of else self.margin_sigmas
                tables[forecast_error] = CommitmentTable(system, sigmas if forecast_error else 0.0)
            table = tables[forecast_error]
            # Outages and must-take power come last. They are 0 where there are none, and a network that was
            # trained without them meets them only in its mask.
            # So the observation is padded or cut to the size that the network knows.
            inputs = np.pad(observation, (0, len(self.mean)))[: len(self.mean)]
            return table.commitment_of(int(self.choose(inputs, table.mask_of(observation))), observation)

        return Policy(act)
