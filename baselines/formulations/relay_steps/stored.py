"""A system's steps: shipped, kept from an earlier fit, or fitted now."""

import contextlib
from pathlib import Path

import numpy as np

from fcuc_bench._util.files import home, read_document, write_document
from fcuc_bench._util.hashing import digest
from fcuc_bench.baselines.formulations.relay_steps.steps import Steps
from fcuc_bench.baselines.oracles.references import SHIPPED
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.sampling import LOWEST_LOAD
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.system import DEFAULT_UFLS_EUR_PER_MW, with_shedding, with_ufls_price
from fcuc_bench.scenarios.priority_list import warm_day
from fcuc_bench.scenarios.registry import load_days, scenario_names
from fcuc_bench.scenarios.systems import BUILT_IN, built_in_system

_FORMAT = "fcuc-relay-steps", 1
_DAYS = 15
_MADE_UP = "Its steps are fitted on made-up days, as no suite of this system's name has training days."


def load_steps(system: System) -> Steps:
    days, note = training_days(system)
    saved = home() / "models" / (file := steps_file(days))
    for path in (saved, SHIPPED / file):
        if path.is_file():
            return _read_steps(path)
    from fcuc_bench.baselines.formulations.relay_steps.training import train_steps

    steps = train_steps(days[0].system, days, note)
    # Saving only spares the next caller some time.
    with contextlib.suppress(InputError):
        write_steps(saved, steps, system)
    return steps


def training_days(system: System) -> tuple[list[Scenario], str]:
    """Days of the suite of its name, or else made-up ones with a note. One fit serves any price."""
    system = with_ufls_price(with_shedding(system, "relays"), DEFAULT_UFLS_EUR_PER_MW)
    suite = BUILT_IN.get(system.name)
    if suite and suite.steps_of and system.content_hash == built_in_system(system.name).content_hash:
        system = built_in_system(suite.steps_of)
    with contextlib.suppress(InputError):
        names = scenario_names(system.name, "train")
        return load_days(names[:: -(-len(names) // _DAYS)], None, system), ""
    return [_made_up_day(system, np.random.default_rng(seed)) for seed in range(_DAYS)], _MADE_UP


def _made_up_day(system: System, rng: np.random.Generator) -> Scenario:
    """Demand rises from its night to its peak and falls again, and wind serves up to half of it."""
    night = rng.uniform(LOWEST_LOAD, 0.6)
    shape = night + (rng.uniform(0.7, 1.0) - night) * np.sin(np.linspace(0, np.pi, 24)) ** 2
    demand_mw = (system.scale_mw * shape).round(3)
    wind_mw = (rng.uniform(0, 0.7) ** 2 * demand_mw).round(3).clip(max=system.forecast_error.wind_capacity_mw or None)
    wind_mw = wind_mw.clip(max=system.plant_capacity_mw("wind") or None)
    return warm_day("made-up", system, demand_mw, wind_mw, 0 * demand_mw)


def steps_file(days: list[Scenario]) -> str:
    return f"relay-steps-{digest([day.content_hash for day in days])}.json"


def write_steps(path: Path, steps: Steps, system: System) -> None:
    arrays = {key: getattr(steps, key).tolist() for key in ("shares", "weights", "widths_mw")}
    write_document(path, *_FORMAT, {"system": system.name, "note": steps.note, **arrays})


def _read_steps(path: Path) -> Steps:
    document = read_document(path, *_FORMAT)
    try:
        shares, weights, widths_mw = (np.array(document[key], np.float64) for key in ("shares", "weights", "widths_mw"))
        return Steps(shares, weights, widths_mw, str(document["note"]))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the model is damaged ({error}). Delete it, and it is fitted again.") from None
