"""The hour on which a formulation writes its rule."""

import re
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
    Expr,
    Model,
    Operand,
    Rows,
    as_expr,
    concatenate,
    stack,
)
from fcuc_bench.baselines.solver.search.commitments import Chosen
from fcuc_bench.errors import InputError, in_one_line
from fcuc_bench.model.plant import series_shares
from fcuc_bench.model.store import dropped_share

if TYPE_CHECKING:
    from fcuc_bench.baselines.solver.problem import Problem

MAX_VARIABLES = 100_000


class Stated(NamedTuple):
    """What a rule has asked to be paid for: UFLS by row and event, and any other cost by row."""

    ufls_mw: Expr
    other_eur: Expr


class HourEvents:
    """Arrays by event. The units' own outages come first, in order, and one that is off loses nothing."""

    def __init__(self, hour: "Hour") -> None:
        self._hour, self._events = hour, hour.system.events
        self.names = self._events.names
        self.outages_per_year = self._events.outages_per_year
        self.count = self._events.count
        self.survives = ~self._events.trips

    def __len__(self) -> int:
        return len(self.names)

    def of_survivors(self, by_unit: Operand) -> Expr:
        """For each event, the sum over the units that it leaves."""
        return (as_expr(by_unit)[..., None, :] * self.survives).sum(-1)

    @cached_property
    def loss_mw(self) -> Expr:
        """That of a store which charges is negative."""
        hour, events = self._hour, self._events
        of_units_mw = (hour.output_mw[..., None, :] * events.trips).sum(-1).compressed()
        lost_mw = of_units_mw + as_expr(np.multiply.outer(hour.demand_mw, events.infeed_share))
        if not events.lost_share.any():
            return lost_mw
        output_mw = self._by_converter(hour.discharge_mw - hour.charge_mw, hour.plant_output_mw)
        return lost_mw + (output_mw[..., None, :] * events.lost_share).sum(-1).compressed()

    @cached_property
    def happens(self) -> Expr:
        """1 for a unit's outage if it runs, and for any other event."""
        on = self._hour.on
        return concatenate([on, np.ones((*on.shape[:-1], len(self._events.others)))], -1)

    @cached_property
    def headroom_mw(self) -> Expr:
        return self.of_survivors(self._hour.system.p_max_mw * self._hour.on - self._hour.output_mw)

    @cached_property
    def inertia_mw_s_per_hz(self) -> Expr:
        system = self._hour.system
        return self.of_survivors(system.inertia_mw_s_per_hz * self._hour.on) + self._events.store_inertia_mw_s_per_hz

    @cached_property
    def gain_mw_per_hz(self) -> Expr:
        return self.of_survivors(self._hour.system.gain_mw_per_hz * self._hour.on)

    @cached_property
    def room_mw(self) -> Expr:
        """What the batteries and the plants can add, for as long as it is needed."""
        return self.battery_room_mw + self.plant_room_mw

    @cached_property
    def battery_room_mw(self) -> Expr:
        return self._surviving(self._hour.battery_room_mw, None)

    @cached_property
    def plant_room_mw(self) -> Expr:
        hour = self._hour
        raises = [plant.raises_output for plant in hour.system.plants]
        return self._surviving(None, (hour.plant_available_mw - hour.plant_output_mw) * raises)

    @cached_property
    def pumping_mw(self) -> Expr:
        """The charging that the relays drop before any customer."""
        system = self._hour.system
        return self._surviving(self._hour.charge_mw * [dropped_share(system, own) for own in system.batteries], None)

    @cached_property
    def store_room_mw(self) -> Expr:
        """By event and store, with those that run out."""
        hour, system = self._hour, self._hour.system
        rooms_mw = iter(hour.battery_room_mw[..., k] for k in range(len(system.batteries)))
        nothing = np.zeros((*hour.on.shape[:-1], 1))
        own_mw = [next(rooms_mw)[..., None] if s.shifts_energy else nothing + s.power_mw for s in system.stores]
        is_it = np.equal.outer([own.name for own in system.converters], [store.name for store in system.stores])
        left = 1 - self._events.lost_share @ is_it
        return concatenate([nothing[..., :0], *own_mw], -1)[..., None, :] * left

    def _by_converter(self, of_batteries: Expr | None, of_plants: Expr | None) -> Expr:
        """In the order of `system.converters`, with 0 for the rest."""
        system, nothing = self._hour.system, np.zeros((*self._hour.on.shape[:-1], len(self._hour.system.converters)))
        batteries, lasting = len(system.batteries), len(system.batteries) + len(system.plants)
        parts = (
            nothing[..., :batteries] if of_batteries is None else of_batteries,
            nothing[..., batteries:lasting] if of_plants is None else of_plants,
            nothing[..., lasting:],
        )
        return concatenate(parts, -1)

    def _surviving(self, of_batteries: Expr | None, of_plants: Expr | None) -> Expr:
        own = self._by_converter(of_batteries, of_plants)
        return (own[..., None, :] * (1 - self._events.lost_share)).sum(-1).compressed()


class Hour:
    """One row of a model; or for a batched rule, all of them along a first axis. `fb.formulation` lists its members."""

    def __init__(self, problem: "Problem", model: Model, fleet: Fleet, row: int | slice, chosen: Chosen | None) -> None:
        self.problem, self.model, self.fleet, self.chosen = problem, model, fleet, chosen
        scenario, self.system = problem.scenario, problem.scenario.system
        self.index: Any = fleet.hour[row]
        self.on: Expr = fleet.on[row]
        self.output_mw: Expr = fleet.output_mw[row]
        self.battery_room_mw: Expr = fleet.batteries.room_mw[row]
        self.discharge_mw: Expr = fleet.batteries.discharge_mw[row]
        self.charge_mw: Expr = fleet.batteries.charge_mw[row]
        self.plant_available_mw: Floats = scenario.series_mw[self.index] @ series_shares(self.system)
        self.demand_mw: Any = scenario.demand_mw[self.index]
        self.wind_mw: Any = scenario.wind_mw[self.index]
        self.solar_mw: Any = scenario.solar_mw[self.index]
        self.margin_mw: Any = problem.reserve_margin_mw[self.index]
        self._batch = self.on.shape[:-1]
        self._ufls_mw = as_expr(np.zeros((*self._batch, len(self.system.events))))
        self._other_eur = as_expr(np.zeros(self._batch))
        self._counts: dict[str, int] = {}
        self._first_variable = len(model.lower)

    @cached_property
    def events(self) -> HourEvents:
        return HourEvents(self)

    @cached_property
    def used_mw(self) -> Expr:
        """The wind and sun that are not curtailed."""
        return as_expr(self.demand_mw) - self.output_mw.sum(-1) - (self.discharge_mw - self.charge_mw).sum(-1)

    @cached_property
    def plant_output_mw(self) -> Expr:
        shares: Floats = self.plant_available_mw / np.asarray(self.wind_mw + self.solar_mw)[..., None].clip(1e-12)
        return self.used_mw[..., None] * shares

    def variables(
        self, n: int | Sequence[int] = (), upper: ArrayLike = np.inf, integer: bool = False, name: str = ""
    ) -> Expr:
        sizes = tuple(np.atleast_1d(n).tolist())
        if not all(isinstance(size, int) and size >= 0 for size in sizes):
            raise InputError(f"hour.variables takes a count or a shape, not {n!r:.40}.")
        if isinstance(upper, Expr):
            raise InputError("upper is a number or an array. For a bound that varies, use hour.require(x <= ...).")
        if not (np.asarray(upper, np.float64) >= 0).all():
            raise InputError("Variables begin at 0, so upper must be 0 or more. Take two for one of either sign.")
        if not self._batch and len(self.model.lower) - self._first_variable + np.prod(sizes) > MAX_VARIABLES:
            raise InputError(f"A rule may have up to {MAX_VARIABLES:,} variables an hour.")
        return self.model.variables(self._name(name, "x"), upper, (*self._batch, *sizes), integer=integer)

    def require(self, *rows: Any, where: ArrayLike = True, name: str = "") -> None:
        if isinstance(where, Expr) or np.asarray(where).dtype != np.bool_:
            raise InputError("where is True or False for each row. To pick rows by place, index them: x[[6, 7]] <= 3.")
        for own in rows:
            if isinstance(own, Rows):
                self.model.add(self._name(name, "row"), Rows(_finite(own.expr), own.lower, own.upper), where)
            elif isinstance(own, bool | np.bool_ | np.ndarray) and np.asarray(own).dtype == np.bool_:
                self.require(as_expr(own) >= 1, where=where, name=name)
            elif isinstance(own, Iterable) and not isinstance(own, Expr | str):
                self.require(*own, where=where, name=name)
            else:
                raise InputError("hour.require takes a comparison, such as x <= y, x >= y or x == y.")

    def cone(self, t: Operand, xs: Any, name: str = "") -> None:
        """The terms are a list, each of which broadcasts with `t`; or they lie along an array's last axis."""
        t, terms = as_expr(t), stack(xs, -1) if isinstance(xs, list | tuple) else as_expr(xs)
        if not terms.shape or not terms.shape[-1]:
            raise InputError("hour.cone takes a bound, and a list or an array of terms.")
        shape, name = np.broadcast_shapes(t.shape, terms.shape[:-1]), self._name(name, "cone")
        t = _finite(t).broadcast(shape).reshape(-1)
        terms = _finite(terms).broadcast((*shape, terms.shape[-1])).reshape(-1, terms.shape[-1])
        self.model.cones += (Cone(name, t, terms),)
        # No term alone can pass the bound. These rows are the first cuts.
        self.model.add(f"{name}_above", t[:, None] >= terms)
        self.model.add(f"{name}_below", t[:, None] >= -terms)

    def shed(self, x: Operand) -> None:
        x, events = _finite(as_expr(x)), len(self.system.events)
        if x.shape not in ((*self._batch, len(self.system.units)), (*self._batch, events)):
            raise InputError(f"hour.shed takes MW for each of the {events} events, and this has shape {x.shape}.")
        if (self.model.range_of(x)[0] < 0).any():
            above = self.variables(x.shape[-1], name="shed")
            self.require(above >= x, name="shed")
            x = above
        self._ufls_mw += concatenate([x, np.zeros((*self._batch, events - x.shape[-1]))], -1)

    def pay(self, eur: Operand) -> None:
        self._other_eur += _finite(as_expr(eur)).reshape(*self._batch, -1).sum(-1)

    def by_commitment(self, figure: Callable[[Bools], NDArray[Any]]) -> Expr:
        """Any figure of a commitment. A rule that asks for one is not `compact`."""
        assert self.chosen
        return self.chosen.value(figure(self.chosen.commitments.online))

    @property
    def stated(self) -> Stated:
        return Stated(self._ufls_mw, self._other_eur)

    def _name(self, own: str, kind: str) -> str:
        """A user's names are set apart from ours, and followed by the hour."""
        if self._batch:
            return own or kind
        name = re.sub(r"\W", "_", str(own), flags=re.ASCII)[:40] or kind
        self._counts[name] = count = self._counts.get(name, 0) + 1
        return f"rule_{name}{count if count > 1 or not own else ''}_{self.index + 1}"


def _finite(expr: Expr) -> Expr:
    if not (np.isfinite(expr.weights).all() and np.isfinite(expr.constant).all()):
        raise InputError("A coefficient is infinite or not a number.")
    return expr


def state_rule(problem: "Problem", model: Model, fleet: Fleet, chosen: Chosen | None = None) -> Stated:
    """Add the rule's rows for every row of the fleet, and pay for what it asks."""
    formulation = problem.formulation
    if formulation.batched:
        listed = chosen and chosen.narrowed and formulation.listed_rule
        (listed or formulation.rule)(hour := Hour(problem, model, fleet, slice(None), chosen))
        stated = hour.stated
    else:
        hours = [apply_rule(Hour(problem, model, fleet, row, chosen)).stated for row in range(len(fleet.hour))]
        other_eur = stack([own.other_eur for own in hours]) - problem.least_extra_eur[fleet.hour]
        stated = Stated(stack([own.ufls_mw for own in hours]), other_eur)
    model.pay(problem.event_prices * stated.ufls_mw)
    model.pay(stated.other_eur)
    return stated


def apply_rule(hour: Hour) -> Hour:
    """Call a user's rule, and say where it fails."""
    formulation = hour.problem.formulation
    place = f"The rule '{formulation.name}' failed in hour {hour.index + 1}"
    try:
        returned = formulation.rule(hour)
    except Exception as error:
        cause = in_one_line(error, with_place=True)
        advice = f" {NOT_LINEAR}" * ("ufunc" in cause and "Expr" in cause)
        raise InputError(f"{place}. {cause.removeprefix('InputError: ')}{advice}") from error
    if returned is not None:
        raise InputError(f"{place}. It returned a {type(returned).__name__}; pass rows to hour.require instead.")
    return hour
