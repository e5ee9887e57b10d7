"""The file that holds a trained network."""

import io
import zipfile
from functools import cache
from pathlib import Path

import numpy as np

from fcuc_bench._util.files import check_version, write_atomically
from fcuc_bench.baselines.agents.commit_network import Network
from fcuc_bench.baselines.agents.dispatch_network import DIRECT, DispatchNetwork, hidden_state, set_points
from fcuc_bench.baselines.agents.fleet_network import FleetNetwork
from fcuc_bench.envs.fleet.offers import OBSERVATION_SIZE
from fcuc_bench.errors import InputError

SHIPPED = Path(__file__).parents[1] / "data"
FORMAT_VERSION = 1
_FLEET, _DISPATCH = "fcuc_bench/Fleet-v0", "fcuc_bench/Dispatch-v1"

Trained = Network | FleetNetwork | DispatchNetwork


def save_network(path: Path, network: Trained) -> None:
    arrays = {key: value for key, value in vars(network).items() if key != "layers" and value is not None}
    if not isinstance(network, Network):
        arrays["environment"] = _FLEET if isinstance(network, FleetNetwork) else _DISPATCH
    for depth, (weight, bias) in enumerate(network.layers):
        arrays |= {f"weight_{depth}": weight, f"bias_{depth}": bias}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, format_version=FORMAT_VERSION, depth=len(network.layers), **arrays)
    write_atomically(path, buffer.getvalue())


def load_network(path: Path) -> Trained:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        check_version(path, int(arrays["format_version"]), FORMAT_VERSION)
        layers = [(arrays[f"weight_{depth}"], arrays[f"bias_{depth}"]) for depth in range(arrays["depth"])]
        if str(arrays.get("environment")) == _FLEET:
            # Layers that do not fit together fail here, and not in the middle of a run.
            (fleet := FleetNetwork(float(arrays["margin_sigmas"]), layers)).logits(
                np.zeros(OBSERVATION_SIZE, np.float32)
            )
            return fleet
        names = str(arrays["system_name"]), str(arrays["system_hash"])
        if str(arrays.get("environment")) == _DISPATCH:
            set_points(layers, hidden_state(layers, np.zeros(layers[0][0].shape[1])), layers[DIRECT][1])
            return DispatchNetwork(*names, str(arrays["fleet_hash"]), float(arrays["margin_sigmas"]), layers)
        price = float(arrays["ufls_eur_per_mw"]) if "ufls_eur_per_mw" in arrays else None
        return Network(*names, float(arrays["margin_sigmas"]), arrays["mean"], arrays["spread"], layers, price)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: these are not weights that fcuc train wrote ({error}).") from None


@cache
def shipped_network(name: str) -> Trained:
    return load_network(SHIPPED / f"{name}.npz")
