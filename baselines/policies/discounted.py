"""`discounted`: a control for agents, which takes the candidate of Fleet-v0 whose discounted estimate is least."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Bools
from fcuc_bench._util.files import read_document
from fcuc_bench.baselines.policies.margins import ANY_SYSTEM, margin_sigmas
from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.envs.fleet.estimates import SPAN_STARTS_H
from fcuc_bench.envs.fleet.offers import split_observation
from fcuc_bench.envs.observation import WINDOW_H, Observation
from fcuc_bench.model import System
from fcuc_bench.model.system import hashes_at_usual_prices, with_known_dynamics

PATH = Path(__file__).parents[1] / "data" / "discounted.json"
FORMAT = "fcuc-discounted", 1


class Weights(NamedTuple):
    """Each hour counts `discount` times the one before, and a start counts `start_share` of its cost."""

    discount: float
    start_share: float

    def choose(self, observations: Observation, masks: Bools) -> NDArray[np.intp]:
        own = split_observation(observations)[0]
        by_span = np.add.reduceat(self.discount ** np.arange(WINDOW_H), SPAN_STARTS_H[:-1])
        estimate = own["cost"] @ by_span + self.start_share * own["start"] + own["risk"]
        return np.asarray(np.where(masks, estimate, np.inf).argmin(axis=-1))


def policy(settings: Settings) -> Policy:
    def act(observation: Observation, mask: Bools, system: System, forecast_error: bool) -> NDArray[np.intp]:
        return weights_for(system, forecast_error).choose(observation, mask)

    return Policy(act, "fleet", margin_sigmas(settings, None, "hourly", "discounted"))


@cache
def weights_for(system: System, forecast_error: bool) -> Weights:
    """Those that tools/data/tune_discounted.py found for this system, else for one of its name, else for any."""
    namesakes = [key for key, own in _tuned().items() if own["system"] == system.name]
    namesakes.sort(key=lambda key: _tuned()[key]["shedding"] != system.shedding)
    keys = *hashes_at_usual_prices(with_known_dynamics(system)), *namesakes, ANY_SYSTEM
    found = (_tuned().get(key, {}).get(case_of(forecast_error)) for key in keys)
    return Weights(*next(filter(None, found)))


def case_of(forecast_error: bool) -> str:
    return "forecast error" if forecast_error else "known data"


@cache
def _tuned() -> dict[str, Any]:
    return read_document(PATH, *FORMAT)
