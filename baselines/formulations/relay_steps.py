"""`relay-steps`: our formulation for the relays. It prices a model of the steps in which they shed.

The relays shed one of a few shares of demand, and each step up comes at a threshold of the lost power. A threshold is
the least of a few "planes", which are linear in the features of what survives an event: inertia, governors' response,
headroom and so on. In the MIP, a binary for each event and threshold says that the loss passes it.

A system's model is shipped, or saved from an earlier fit, or else fitted by `relay_steps_training.py` on first use.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import signal

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import data_home, read_document, write_document
from fcuc_bench._util.hashing import digest
from fcuc_bench.baselines.oracles.references import SHIPPED_DATA_FOLDER
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Expr, as_expr, stack
from fcuc_bench.baselines.solver.problem import Formulation
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.sampling import LOWEST_LOAD
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.system import DEFAULT_UFLS_EUR_PER_MW, with_shedding, with_ufls_price
from fcuc_bench.scenarios.priority_list import warm_started_scenario
from fcuc_bench.scenarios.registry import load_days, scenario_names
from fcuc_bench.scenarios.systems import BUILT_IN, built_in_system

# A governor counts with what it gives within this time at each of these drops, if it has the headroom.
_RESPONSE_S = 2.0
_DROPS_HZ = np.array([1.0, 2.5])
# The places of some features in `_feature_parts`.
RESPONSE_FEATURE = 3
HEADROOM_FEATURE = 5
FIRST_ROOM_FEATURE = 6
# The last features are the hour's demand and a constant. Only their weights may be negative.
SIGNED_FEATURE_COUNT = 2
# The share of the first step's width over which `Steps.smoothed` climbs it.
_RAMP_SHARE = 0.25

_FILE_FORMAT = ("fcuc-relay-steps", 1)
_ARRAY_KEYS = ("shares", "weights", "widths_mw")
_TRAINING_DAYS = 15
_MADE_UP_NOTE = "Its steps are fitted on made-up days, as no suite of this system's name has training days."


def prepare(system: System, settings: Settings) -> Settings:
    """Return the settings with the system's steps as their `model`. A system with no relays is refused."""
    if not system.relays:
        raise InputError(f"relay-steps is a model of the relays, and {system.name} has none.")
    return settings if settings.model else dataclasses.replace(settings, model=load_steps(system))


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    """Return the formulation for the steps that `prepare` loaded."""
    steps: Steps = settings.model
    return dataclasses.replace(steps.method.formulation(scenario, settings), note=steps.note)


@dataclass(frozen=True, eq=False)
class Steps:
    """A fitted model of the relays.

    Attributes:
        shares: Below threshold k the relays shed `shares[k]` of demand, and beyond all thresholds the last share.
        weights: By threshold, plane and feature.
        widths_mw: By event and threshold, how much more may be lost on the step that follows that threshold.
        note: What a user should know of the fit.
    """

    shares: Floats
    weights: Floats
    widths_mw: Floats
    note: str = ""

    @property
    def method(self) -> RuleMethod:
        return RuleMethod(self.add_step_constraints, "relay-steps")

    @property
    def smoothed(self) -> RuleMethod:
        """A method with the first step alone, as a steep ramp. It has no binaries, so a large fleet's MIP is quick."""
        return RuleMethod(self.add_ramp_constraints, "first step")

    def add_step_constraints(self, hour: Hour) -> None:
        """Price the steps that each event passes. For every threshold k and each of its planes:

        loss - Σ_{j >= k} width_j passed_j <= plane        UFLS = demand Σ_k (share_{k+1} - share_k) passed_k
        """
        passed = hour.variables((len(hour.events), len(self.weights)), upper=1, integer=True, name="passed")
        hour.require(passed[:, 1:] <= passed[:, :-1], name="order")
        for k, planes_mw in enumerate(_plane_expressions_mw(hour, self.weights)):
            beyond_mw = (passed[:, k:] * self.widths_mw[:, k:]).sum(1)
            hour.require((hour.events.loss_mw - beyond_mw)[:, None] <= planes_mw, name="threshold")
        hour.shed(passed @ (np.diff(self.shares) * hour.demand_mw))
        _add_blackout_cost(hour)

    def add_ramp_constraints(self, hour: Hour) -> None:
        """Price the loss beyond the first threshold, at the first step's share of demand for each width of the ramp."""
        widths_beyond = hour.variables(len(hour.events), name="beyond")
        mean_unit_mw = hour.system.p_max_mw.mean()
        ramp_mw = (_RAMP_SHARE * self.widths_mw[:, 0]).clip(0.01 * mean_unit_mw, mean_unit_mw)
        (planes_mw,) = _plane_expressions_mw(hour, self.weights[:1])
        hour.require((hour.events.loss_mw - ramp_mw * widths_beyond)[:, None] <= planes_mw)
        hour.shed(widths_beyond * self.shares[1] * hour.demand_mw)
        _add_blackout_cost(hour)


def _add_blackout_cost(hour: Hour) -> None:
    """Price a blackout for each store or plant whose trip would leave no inertia, however little it loses."""
    events = hour.system.events
    at_risk = events.lost_share.any(axis=1) & (events.store_inertia_mw_s_per_hz == 0)
    if at_risk.any():
        blackout = hour.variables(len(events), upper=at_risk, name="dark")
        hour.require(blackout + hour.events.of_survivors(hour.on) >= 1, where=at_risk, name="dark")
        hour.shed(blackout * hour.system.protection.blackout_factor * hour.demand_mw)


def _plane_expressions_mw(hour: Hour, weights: Floats) -> list[Expr]:
    """Return, for each threshold, an expression by event and plane that can be at most the plane's value."""

    def minimum(response_mw: Expr, headroom_mw: Expr) -> Expr:
        least_mw = hour.variables(response_mw.shape, upper=hour.system.p_max_mw, name="response")
        hour.require(least_mw <= response_mw, least_mw <= headroom_mw, name="response")
        return least_mw

    by_unit, by_event = _feature_parts(hour, minimum)
    planes_mw = []
    for plane_weights in weights:
        unit_mw = (by_unit @ plane_weights.T).compressed()
        # A variable for the whole fleet's sum keeps each event's constraint short.
        fleet_mw = hour.variables(len(plane_weights), name="fleet")
        hour.require(fleet_mw <= unit_mw.sum(0), name="fleet")
        tripped_mw = ~hour.events.survives @ unit_mw
        planes_mw.append((fleet_mw - tripped_mw + by_event @ plane_weights.T).compressed())
    return planes_mw


def feature_values(hour: Hour) -> Floats:
    """Return the features, (rows, events, features), of a batched hour that has numbers in the place of variables."""
    by_unit, by_event = _feature_parts(hour, lambda first, second: as_expr(np.minimum(first.constant, second.constant)))
    return np.asarray(hour.events.survives @ by_unit.constant + by_event.constant)


def _feature_parts(hour: Hour, minimum: Callable[[Expr, Expr], Expr]) -> tuple[Expr, Expr]:
    """Return what each unit adds to each feature if it survives, and what else each event has.

    The features lie along the last axis, and are scaled to be about as large as MW. `minimum` gives the lesser of two
    arrays, entry by entry.
    """
    system = hour.system
    events = hour.events
    quick_gain_mw_per_hz = _quick_gains_mw_per_hz(system) * hour.on
    headroom_mw = system.p_max_mw * hour.on - hour.output_mw
    response_mw = minimum(quick_gain_mw_per_hz[..., None, :] * _DROPS_HZ[:, None], headroom_mw[..., None, :])
    unit_features = [
        system.inertia_mw_s_per_hz * hour.on,
        quick_gain_mw_per_hz,
        0.1 * system.gain_mw_per_hz * hour.on,
        *(response_mw[..., k, :] for k in range(len(_DROPS_HZ))),
        headroom_mw,
    ]
    # Room is the power that batteries or plants can add. The latter count only where they respond or trip.
    event_features = [events.battery_room_mw]
    if system.converters_take_part:
        event_features += [events.plant_room_mw, events.pumping_mw]
    # These two are 0 for an event that cannot happen, so that its loss of 0 is not held to a negative threshold.
    event_features.append(0.1 * events.happens * np.asarray(hour.demand_mw)[..., None])
    # The island's peak demand serves as the constant term.
    event_features.append(0.1 * events.happens * system.scale_mw)

    zero_by_unit = np.zeros(hour.on.shape)
    zero_by_event = np.zeros(events.happens.shape)
    store_inertia = zero_by_event + system.events.store_inertia_mw_s_per_hz
    by_unit = stack([*unit_features, *[zero_by_unit] * len(event_features)], -1)
    by_event = stack([store_inertia, *[zero_by_event] * (len(unit_features) - 1), *event_features], -1)
    return by_unit, by_event


@lru_cache(maxsize=8)
def _quick_gains_mw_per_hz(system: System) -> Floats:
    """Return the part of each governor's gain that its step response reaches within `_RESPONSE_S`."""
    time_s = np.linspace(0, _RESPONSE_S, 21)
    reached = []
    for unit in system.units:
        numerator = np.trim_zeros([unit.b1_s, 1.0], "f")
        denominator = np.trim_zeros([unit.a2_s2, unit.a1_s, 1.0], "f")
        _, response = signal.step((numerator, denominator), T=time_s)
        reached.append(response[-1])
    return np.asarray(system.gain_mw_per_hz * np.clip(reached, 0, None))


def load_steps(system: System) -> Steps:
    """Return a system's steps from the user's folder or the package, or else fit them and save them."""
    days, note = training_days(system)
    file_name = steps_file(days)
    saved_path = data_home() / "models" / file_name
    for path in (saved_path, SHIPPED_DATA_FOLDER / file_name):
        if path.is_file():
            return _read_steps(path)
    # Training uses the oracle's searches, which start from these steps, so it cannot be imported sooner.
    from fcuc_bench.baselines.formulations.relay_steps_training import train_steps

    steps = train_steps(days[0].system, days, note)
    # Saving only spares the next caller some time.
    with contextlib.suppress(InputError):
        write_steps(saved_path, steps, system)
    return steps


def training_days(system: System) -> tuple[list[Scenario], str]:
    """Return training days of the suite that has the system's name, or else made-up days and a note that says so.

    The days are under the relays and at the default price of UFLS, since one fit serves any price. A built-in
    variant may name another system, `steps_of`, whose days and fit it shares.
    """
    system = with_ufls_price(with_shedding(system, "relays"), DEFAULT_UFLS_EUR_PER_MW)
    suite = BUILT_IN.get(system.name)
    if suite and suite.steps_of and system.content_hash == built_in_system(system.name).content_hash:
        system = built_in_system(suite.steps_of)
    with contextlib.suppress(InputError):
        names = scenario_names(system.name, "train")
        stride = math.ceil(len(names) / _TRAINING_DAYS)
        return load_days(names[::stride], None, system), ""
    return [_made_up_day(system, np.random.default_rng(seed)) for seed in range(_TRAINING_DAYS)], _MADE_UP_NOTE


def _made_up_day(system: System, rng: np.random.Generator) -> Scenario:
    """Return a day whose demand rises from its night to its peak and falls again. Wind serves up to half of it."""
    night_share = rng.uniform(LOWEST_LOAD, 0.6)
    peak_share = rng.uniform(0.7, 1.0)
    wind_share = rng.uniform(0, 0.7) ** 2
    shape = night_share + (peak_share - night_share) * np.sin(np.linspace(0, np.pi, 24)) ** 2
    demand_mw = (system.scale_mw * shape).round(3)
    wind_mw = (wind_share * demand_mw).round(3)
    wind_mw = wind_mw.clip(max=system.forecast_error.wind_capacity_mw or None)
    wind_mw = wind_mw.clip(max=system.plant_capacity_mw("wind") or None)
    return warm_started_scenario("made-up", system, demand_mw, wind_mw, np.zeros_like(demand_mw))


def steps_file(days: list[Scenario]) -> str:
    """Return the name of the file for the steps that are fitted on these days."""
    return f"relay-steps-{digest([day.content_hash for day in days])}.json"


def write_steps(path: Path, steps: Steps, system: System) -> None:
    arrays = {key: getattr(steps, key).tolist() for key in _ARRAY_KEYS}
    write_document(path, *_FILE_FORMAT, {"system": system.name, "note": steps.note, **arrays})


def _read_steps(path: Path) -> Steps:
    """Return the steps that `write_steps` saved."""
    document = read_document(path, *_FILE_FORMAT)
    try:
        shares, weights, widths_mw = (np.array(document[key], np.float64) for key in _ARRAY_KEYS)
        return Steps(shares, weights, widths_mw, str(document["note"]))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the model is damaged ({error}). Delete it, and it is fitted again.") from None
