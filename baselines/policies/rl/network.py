"""A trained policy, as plain arrays that NumPy runs."""

import io
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.secure import CommitmentTable
from fcuc_bench.errors import InputError
from fcuc_bench.support.arrays import Bools
from fcuc_bench.support.files import check_version, write_atomically
from fcuc_bench.system import System, hashes_at_usual_prices, with_ufls_price

SHIPPED = Path(__file__).parents[2] / "data" / "ppo-la-palma.npz"
FORMAT_VERSION = 1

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
        """Another UFLS price changes neither what the network sees nor what it may do."""
        at_own_price = with_ufls_price(
            system, system.ufls_eur_per_mw if self.ufls_eur_per_mw is None else self.ufls_eur_per_mw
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


def save_network(path: Path, network: Network) -> None:
    arrays = {key: value for key, value in vars(network).items() if key != "layers" and value is not None}
    for depth, (weight, bias) in enumerate(network.layers):
        arrays |= {f"weight_{depth}": weight, f"bias_{depth}": bias}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, format_version=FORMAT_VERSION, depth=len(network.layers), **arrays)
    write_atomically(path, buffer.getvalue())


def load_network(path: Path) -> Network:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        check_version(path, int(arrays["format_version"]), FORMAT_VERSION)
        layers = [(arrays[f"weight_{depth}"], arrays[f"bias_{depth}"]) for depth in range(arrays["depth"])]
        names = str(arrays["system_name"]), str(arrays["system_hash"])
        price = float(arrays["ufls_eur_per_mw"]) if "ufls_eur_per_mw" in arrays else None
        return Network(*names, float(arrays["margin_sigmas"]), arrays["mean"], arrays["spread"], layers, price)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: these are not weights that fcuc train wrote ({error}).") from None


@cache
def trained_network() -> Network:
    return load_network(SHIPPED)
