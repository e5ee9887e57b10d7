"""The `Hour` on which a formulation writes its constraints, and the functions that apply a formulation to a model.

A formulation's "rule" is a function of one `Hour`. It reads the hour's variables and data, and calls `require`, `cone`,
`shed` and `pay`. `fb.formulation` lists the members that users may rely on.

A user's rule is called once for each hour. A "batched" rule is called once for all hours, and every array then has
the hours along an extra first axis. An "event" is a contingency: each unit's outage in order, and then any others.
A "converter" is a store or a plant.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.solver.milp.model import (
    NOT_LINEAR,
    Cone,
    Constraints,
    Expr,
    Model,
    Operand,
    as_expr,
    concatenate,
    stack,
)
from fcuc_bench.baselines.solver.search.commitments import CommitmentChoice
from fcuc_bench.errors import InputError, describe_exception
from fcuc_bench.model.plant import series_shares
from fcuc_bench.model.store import dropped_share

if TYPE_CHECKING:
    from fcuc_bench.baselines.solver.problem import Problem

MAX_VARIABLES = 100_000


class Charges(NamedTuple):
    """What a rule has passed to `shed`, by event, and to `pay`. For a whole model, both have a first axis of hours."""

    ufls_mw: Expr
    other_eur: Expr


class Hour:
    """The variables and data of one hour of a model, or of all its hours if `period` is a slice.

    `period` indexes the first axis of the fleet's variables. `chosen` is given if the model picks each hour's
    commitment from a list.
    """

    def __init__(
        self, problem: "Problem", model: Model, fleet: Fleet, period: int | slice, chosen: CommitmentChoice | None
    ) -> None:
        scenario = problem.scenario
        self.problem = problem
        self.model = model
        self.fleet = fleet
        self.chosen = chosen
        self.system = scenario.system
        self.index: Any = fleet.hour[period]
        self.on: Expr = fleet.on[period]
        self.output_mw: Expr = fleet.output_mw[period]
        self.battery_room_mw: Expr = fleet.batteries.room_mw[period]
        self.discharge_mw: Expr = fleet.batteries.discharge_mw[period]
        self.charge_mw: Expr = fleet.batteries.charge_mw[period]
        self.plant_available_mw: Floats = scenario.series_mw[self.index] @ series_shares(self.system)
        self.demand_mw: Any = scenario.demand_mw[self.index]
        self.wind_mw: Any = scenario.wind_mw[self.index]
        self.solar_mw: Any = scenario.solar_mw[self.index]
        self.margin_mw: Any = problem.reserve_margin_mw[self.index]
        # This is () for one hour, and (hours,) for a batch.
        self._batch_shape = self.on.shape[:-1]
        self._ufls_mw = as_expr(np.zeros((*self._batch_shape, len(self.system.events))))
        self._other_eur = as_expr(np.zeros(self._batch_shape))
        self._name_counts = Counter[str]()
        self._first_variable = len(model.lower)

    @cached_property
    def events(self) -> "HourEvents":
        return HourEvents(self)

    @cached_property
    def used_mw(self) -> Expr:
        """The wind and sun that are not curtailed."""
        return as_expr(self.demand_mw) - self.output_mw.sum(-1) - (self.discharge_mw - self.charge_mw).sum(-1)

    @cached_property
    def plant_output_mw(self) -> Expr:
        """Each plant's output. Curtailment takes the same share from all of them."""
        shares: Floats = self.plant_available_mw / np.asarray(self.wind_mw + self.solar_mw)[..., None].clip(1e-12)
        return self.used_mw[..., None] * shares

    @property
    def charges(self) -> Charges:
        """All that the rule has shed and paid so far."""
        return Charges(self._ufls_mw, self._other_eur)

    def variables(
        self, n: int | Sequence[int] = (), upper: ArrayLike = np.inf, integer: bool = False, name: str = ""
    ) -> Expr:
        """Return new variables from 0 to `upper`. `n` is their count or their shape in one hour."""
        shape = tuple(np.atleast_1d(n).tolist())
        if not all(isinstance(size, int) and size >= 0 for size in shape):
            raise InputError(f"hour.variables takes a count or a shape, not {n!r:.40}.")
        if isinstance(upper, Expr):
            raise InputError("upper is a number or an array. For a bound that varies, use hour.require(x <= ...).")
        if not (np.asarray(upper, np.float64) >= 0).all():
            raise InputError("Variables begin at 0, so upper must be 0 or more. Take two for one of either sign.")
        count_so_far = len(self.model.lower) - self._first_variable
        if not self._batch_shape and count_so_far + np.prod(shape) > MAX_VARIABLES:
            raise InputError(f"A rule may have up to {MAX_VARIABLES:,} variables an hour.")
        return self.model.variables(self._group_name(name, "x"), upper, (*self._batch_shape, *shape), integer=integer)

    def require(self, *rows: Any, where: ArrayLike = True, name: str = "") -> None:
        """Add linear constraints, given as comparisons or lists of them. Only entries where `where` is True count."""
        if isinstance(where, Expr) or np.asarray(where).dtype != np.bool_:
            raise InputError(
                "where is True or False for each constraint. To pick some by place, index them: x[[6, 7]] <= 3."
            )
        for item in rows:
            if isinstance(item, Constraints):
                _check_finite(item.expr)
                self.model.add(self._group_name(name, "row"), item, where)
            elif isinstance(item, bool | np.bool_ | np.ndarray) and np.asarray(item).dtype == np.bool_:
                # A comparison of plain numbers makes the hour infeasible if it is False.
                self.require(as_expr(item) >= 1, where=where, name=name)
            elif isinstance(item, Iterable) and not isinstance(item, Expr | str):
                self.require(*item, where=where, name=name)
            else:
                raise InputError("hour.require takes a comparison, such as x <= y, x >= y or x == y.")

    def cone(self, t: Operand, xs: Any, name: str = "") -> None:
        """Require that the Euclidean norm of the terms `xs` is at most `t`.

        The terms are a list, each of which broadcasts with `t`, or else they lie along an array's last axis.
        """
        bound = as_expr(t)
        terms = stack(xs, -1) if isinstance(xs, list | tuple) else as_expr(xs)
        if not terms.shape or not terms.shape[-1]:
            raise InputError("hour.cone takes a bound, and a list or an array of terms.")
        shape = np.broadcast_shapes(bound.shape, terms.shape[:-1])
        _check_finite(bound)
        _check_finite(terms)
        term_count = terms.shape[-1]
        bound = bound.broadcast(shape).reshape(-1)
        terms = terms.broadcast((*shape, term_count)).reshape(-1, term_count)
        name = self._group_name(name, "cone")
        self.model.cones += (Cone(name, bound, terms),)
        # No term alone can pass the bound. These constraints are the cone's first cuts.
        self.model.add(f"{name}_above", bound[:, None] >= terms)
        self.model.add(f"{name}_below", bound[:, None] >= -terms)

    def shed(self, x: Operand) -> None:
        """Add MW of UFLS to be priced, for each event or only for each unit's outage. A negative value counts as 0."""
        ufls_mw = as_expr(x)
        _check_finite(ufls_mw)
        event_count = len(self.system.events)
        if ufls_mw.shape not in ((*self._batch_shape, len(self.system.units)), (*self._batch_shape, event_count)):
            raise InputError(
                f"hour.shed takes MW for each of the {event_count} events, and this has shape {ufls_mw.shape}."
            )
        least_mw, _ = self.model.range_of(ufls_mw)
        if (least_mw < 0).any():
            positive_part_mw = self.variables(ufls_mw.shape[-1], name="shed")
            self.require(positive_part_mw >= ufls_mw, name="shed")
            ufls_mw = positive_part_mw
        other_events_mw = np.zeros((*self._batch_shape, event_count - ufls_mw.shape[-1]))
        self._ufls_mw += concatenate([ufls_mw, other_events_mw], -1)

    def pay(self, eur: Operand) -> None:
        """Add a cost to the objective. An array is summed."""
        cost_eur = as_expr(eur)
        _check_finite(cost_eur)
        self._other_eur += cost_eur.reshape(*self._batch_shape, -1).sum(-1)

    def by_commitment(self, function: Callable[[Bools], NDArray[Any]]) -> Expr:
        """Return any function of the commitment as a linear expression, in a model that picks from listed ones."""
        assert self.chosen
        return self.chosen.value(function(self.chosen.commitments.online))

    def _group_name(self, name: str, default: str) -> str:
        """Return the model's name for new variables or constraints.

        A batched rule's names are used as they are. Any other's are made safe and unique, and end with the hour from
        1, as in `rule_reserve_7`, `rule_reserve2_7` and, for no name, `rule_row1_7`.
        """
        if self._batch_shape:
            return name or default
        stem = re.sub(r"\W", "_", str(name), flags=re.ASCII)[:40] or default
        self._name_counts[stem] += 1
        count = self._name_counts[stem]
        number = "" if name and count == 1 else str(count)
        return f"rule_{stem}{number}_{self.index + 1}"


def _check_finite(expr: Expr) -> None:
    if not (np.isfinite(expr.weights).all() and np.isfinite(expr.constant).all()):
        raise InputError("A coefficient is infinite or not a number.")


class HourEvents:
    """What each event of an hour loses and leaves, with the events along the last axis. It is `hour.events`."""

    def __init__(self, hour: Hour) -> None:
        self._hour = hour
        self._events = hour.system.events
        self.names = self._events.names
        self.outages_per_year = self._events.outages_per_year
        self.count = self._events.count
        self.survives = ~self._events.trips

    def __len__(self) -> int:
        return len(self.names)

    def of_survivors(self, by_unit: Operand) -> Expr:
        """Return, for each event, the sum over the units that it leaves."""
        return (as_expr(by_unit)[..., None, :] * self.survives).sum(-1)

    @cached_property
    def loss_mw(self) -> Expr:
        """The power lost. It is 0 for a unit that is off, and negative for a store that charges."""
        hour = self._hour
        events = self._events
        units_mw = (hour.output_mw[..., None, :] * events.trips).sum(-1).compressed()
        lost_mw = units_mw + as_expr(np.multiply.outer(hour.demand_mw, events.infeed_share))
        if not events.lost_share.any():
            return lost_mw
        converter_mw = self._by_converter(hour.discharge_mw - hour.charge_mw, hour.plant_output_mw)
        return lost_mw + (converter_mw[..., None, :] * events.lost_share).sum(-1).compressed()

    @cached_property
    def happens(self) -> Expr:
        """0 for the outage of a unit that is off, and otherwise 1."""
        on = self._hour.on
        return concatenate([on, np.ones((*on.shape[:-1], len(self._events.other_events)))], -1)

    @cached_property
    def headroom_mw(self) -> Expr:
        """The surviving units' capacity less their output."""
        return self.of_survivors(self._hour.system.p_max_mw * self._hour.on - self._hour.output_mw)

    @cached_property
    def inertia_mw_s_per_hz(self) -> Expr:
        """The inertia of the surviving units and stores."""
        system = self._hour.system
        return self.of_survivors(system.inertia_mw_s_per_hz * self._hour.on) + self._events.store_inertia_mw_s_per_hz

    @cached_property
    def gain_mw_per_hz(self) -> Expr:
        """The surviving governors' gain."""
        return self.of_survivors(self._hour.system.gain_mw_per_hz * self._hour.on)

    @cached_property
    def room_mw(self) -> Expr:
        """What the surviving batteries and plants can add, for as long as it is needed."""
        return self.battery_room_mw + self.plant_room_mw

    @cached_property
    def battery_room_mw(self) -> Expr:
        """What the surviving batteries can add."""
        return self._sum_over_surviving(self._by_converter(by_battery=self._hour.battery_room_mw))

    @cached_property
    def plant_room_mw(self) -> Expr:
        """The curtailed power of the surviving plants that raise their output when frequency falls."""
        hour = self._hour
        raises_output = [plant.raises_output for plant in hour.system.plants]
        room_mw = (hour.plant_available_mw - hour.plant_output_mw) * raises_output
        return self._sum_over_surviving(self._by_converter(by_plant=room_mw))

    @cached_property
    def pumping_mw(self) -> Expr:
        """The charging that the relays drop before any customer."""
        system = self._hour.system
        dropped_mw = self._hour.charge_mw * [dropped_share(system, battery) for battery in system.batteries]
        return self._sum_over_surviving(self._by_converter(by_battery=dropped_mw))

    @cached_property
    def store_room_mw(self) -> Expr:
        """What is left of each store's room, (events, stores). One that runs out in seconds counts at full power."""
        hour = self._hour
        system = hour.system
        batch_shape = hour.on.shape[:-1]
        columns_mw: list[Operand] = [np.zeros((*batch_shape, 0))]
        for store in system.stores:
            if store.shifts_energy:
                columns_mw.append(hour.battery_room_mw[..., system.batteries.index(store)][..., None])
            else:
                columns_mw.append(np.full((*batch_shape, 1), store.power_mw))
        converter_names = [converter.name for converter in system.converters]
        converter_is_store = np.equal.outer(converter_names, [store.name for store in system.stores])
        surviving_share = 1 - self._events.lost_share @ converter_is_store
        return concatenate(columns_mw, -1)[..., None, :] * surviving_share

    def _by_converter(self, by_battery: Expr | None = None, by_plant: Expr | None = None) -> Expr:
        """Return the values in the order of `system.converters`: batteries, plants, other stores. The rest are 0."""
        system = self._hour.system
        zeros = np.zeros((*self._hour.on.shape[:-1], len(system.converters)))
        first_plant = len(system.batteries)
        after_plants = first_plant + len(system.plants)
        parts = (
            zeros[..., :first_plant] if by_battery is None else by_battery,
            zeros[..., first_plant:after_plants] if by_plant is None else by_plant,
            zeros[..., after_plants:],
        )
        return concatenate(parts, -1)

    def _sum_over_surviving(self, by_converter: Expr) -> Expr:
        """Return, for each event, the sum over the share of each converter that it leaves."""
        return (by_converter[..., None, :] * (1 - self._events.lost_share)).sum(-1).compressed()


def add_formulation(problem: "Problem", model: Model, fleet: Fleet, chosen: CommitmentChoice | None = None) -> Charges:
    """Add the problem's formulation to a model for all the fleet's hours, and add its charges to the objective.

    The returned `other_eur` is counted from the least that each hour's can be, as the objective is.
    """
    formulation = problem.formulation
    if formulation.batched:
        rule = formulation.rule
        if chosen and chosen.narrowed and formulation.listed_rule:
            rule = formulation.listed_rule
        hour = Hour(problem, model, fleet, slice(None), chosen)
        rule(hour)
        charges = hour.charges
    else:
        hours = []
        for period in range(len(fleet.hour)):
            hours.append(Hour(problem, model, fleet, period, chosen))
            apply_rule(hours[-1])
        ufls_mw = stack([hour.charges.ufls_mw for hour in hours])
        other_eur = stack([hour.charges.other_eur for hour in hours]) - problem.least_extra_eur[fleet.hour]
        charges = Charges(ufls_mw, other_eur)
    model.add_cost(problem.event_prices * charges.ufls_mw)
    model.add_cost(charges.other_eur)
    return charges


def apply_rule(hour: Hour) -> None:
    """Call the formulation's rule on one hour. Any failure becomes an InputError that names the rule and the hour."""
    formulation = hour.problem.formulation
    place = f"The rule '{formulation.name}' failed in hour {hour.index + 1}"
    try:
        returned = formulation.rule(hour)
    except Exception as error:
        cause = describe_exception(error, with_place=True).removeprefix("InputError: ")
        # NumPy refuses to apply a function such as sqrt to variables, in words that do not say why.
        if "ufunc" in cause and "Expr" in cause:
            cause = f"{cause} {NOT_LINEAR}"
        raise InputError(f"{place}. {cause}") from error
    if returned is not None:
        raise InputError(f"{place}. It returned a {type(returned).__name__}; pass constraints to hour.require instead.")
