"""Fleet-v0's observation, by name."""

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench.envs.fleet import offers
from fcuc_bench.envs.fleet.candidates import CANDIDATES
from fcuc_bench.envs.observation import Observation
from fcuc_bench.errors import InputError

_OWN: dict[str, int | slice] = {
    "allowed": offers.ALLOWED,
    "start": offers.START,
    "ufls": offers.UFLS,
    "risk": offers.RISK,
    "started": offers.STARTED,
    "stopped": offers.STOPPED,
    "warm_restart": offers.WARM_RESTART,
    "cold_restart": offers.COLD_RESTART,
    "held_on": offers.HELD_ON,
    "held_off": offers.HELD_OFF,
    "stuck": offers.STUCK,
    "cost": slice(offers.COST, offers.ROOM_UP),
    "room_up": slice(offers.ROOM_UP, offers.ROOM_DOWN),
    "room_down": slice(offers.ROOM_DOWN, offers.FEATURES),
}
_ISLAND: dict[str, int | slice] = {
    "hours_left": offers.HOURS_LEFT,
    "unit_size": offers.SIZE,
    "ufls_price": offers.UFLS_PRICE,
    "net_std": offers.NET_STD,
    "store_room": offers.STORE_ROOM,
    "store_surplus": offers.STORE_SURPLUS,
    "trips": offers.TRIPS,
    "secure": offers.SECURE,
    "net_demand": slice(offers.NET, None),
}


def split_observation(observation: ArrayLike) -> tuple[dict[str, Observation], dict[str, Observation]]:
    """Name the parts of an observation of Fleet-v0. `FleetEnv` says what each means.

    Args:
        observation: One of shape (872,), or a batch of shape (..., 872).

    Returns:
        The candidates' features, each of shape (..., 24), or (..., 24, 8) if it is by span; and the island's, each of
        shape (...), but for `net_demand`, which is (..., 24).
    """
    try:
        values = np.asarray(observation, np.float32)
    except (TypeError, ValueError):
        raise InputError("An observation is an array of numbers: the first item that reset and step return.") from None
    if values.shape[-1:] != (offers.OBSERVATION_SIZE,):
        raise InputError(
            f"An observation of Fleet-v0 has {offers.OBSERVATION_SIZE} entries; got {values.shape}. A policy is played "
            'in Commit-v0 unless it is marked as fb.policy(act, "fleet").'
        )
    own, island = np.split(values, [CANDIDATES * offers.FEATURES], axis=-1)
    own = own.reshape(*own.shape[:-1], CANDIDATES, offers.FEATURES)
    return {name: own[..., at] for name, at in _OWN.items()}, {name: island[..., at] for name, at in _ISLAND.items()}
