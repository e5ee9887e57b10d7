"""Save and load a trained network, as a NumPy archive of its fields and layers that holds no pickle."""

import io
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fcuc_bench._util.files import check_version, write_atomically
from fcuc_bench.baselines.agents.commit_network import CommitNetwork
from fcuc_bench.baselines.agents.dispatch_network import DIRECT, DispatchNetwork, hidden_state, set_points
from fcuc_bench.baselines.agents.fleet_network import FleetNetwork
from fcuc_bench.envs.fleet.offers import OBSERVATION_SIZE
from fcuc_bench.errors import InputError

SHIPPED = Path(__file__).parents[1] / "data"
FORMAT_VERSION = 1
_FLEET_ENV = "fcuc_bench/Fleet-v0"
_DISPATCH_ENV = "fcuc_bench/Dispatch-v1"

Trained = CommitNetwork | FleetNetwork | DispatchNetwork


def save_network(path: Path, network: Trained) -> None:
    """Write a network. The key `environment` tells its kind, and a `CommitNetwork` has none."""
    arrays = {key: value for key, value in vars(network).items() if key != "layers" and value is not None}
    if not isinstance(network, CommitNetwork):
        arrays["environment"] = _FLEET_ENV if isinstance(network, FleetNetwork) else _DISPATCH_ENV
    for depth, (weight, bias) in enumerate(network.layers):
        arrays |= {f"weight_{depth}": weight, f"bias_{depth}": bias}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, format_version=FORMAT_VERSION, depth=len(network.layers), **arrays)
    write_atomically(path, buffer.getvalue())


def load_network(path: Path) -> Trained:
    """Read a network of any kind. A file that holds none is refused with an InputError."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        check_version(path, int(arrays["format_version"]), FORMAT_VERSION)
        return _network_from(arrays)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: these are not weights that fcuc train wrote ({error}).") from None


def _network_from(arrays: dict[str, Any]) -> Trained:
    """Return the network in an archive's arrays. It is run once, so that layers that do not fit fail here."""
    layers = [(arrays[f"weight_{depth}"], arrays[f"bias_{depth}"]) for depth in range(arrays["depth"])]
    environment = str(arrays.get("environment"))
    margin_sigmas = float(arrays["margin_sigmas"])
    if environment == _FLEET_ENV:
        fleet_network = FleetNetwork(margin_sigmas, layers)
        fleet_network.logits(np.zeros(OBSERVATION_SIZE, np.float32))
        return fleet_network
    system_name = str(arrays["system_name"])
    system_hash = str(arrays["system_hash"])
    if environment == _DISPATCH_ENV:
        state = hidden_state(layers, np.zeros(layers[0][0].shape[1]))
        set_points(layers, state, np.zeros_like(layers[DIRECT][1]))
        return DispatchNetwork(system_name, system_hash, str(arrays["fleet_hash"]), margin_sigmas, layers)
    price = float(arrays["ufls_eur_per_mw"]) if "ufls_eur_per_mw" in arrays else None
    return CommitNetwork(system_name, system_hash, margin_sigmas, arrays["mean"], arrays["spread"], layers, price)


@cache
def shipped_network(name: str) -> Trained:
    return load_network(SHIPPED / f"{name}.npz")
