"""`fb.formulation`, which makes a method of a user's rule: a function that writes constraints on one hour.

The solver is imported only when such a method is run.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fcuc_bench.errors import InputError

if TYPE_CHECKING:
    from fcuc_bench.baselines.settings import Settings
    from fcuc_bench.baselines.solution import Solution
    from fcuc_bench.baselines.solver.problem import Formulation
    from fcuc_bench.model import Scenario


@dataclass(frozen=True, eq=False)
class RuleMethod:
    """A rule on one hour, and its name. It is accepted wherever a method's name is, and calling it solves a day."""

    rule: Callable[[Any], None]
    name: str

    def formulation(self, scenario: "Scenario", settings: "Settings") -> "Formulation":
        """Return the rule as the searches take it. It is the same for any day and settings."""
        from fcuc_bench.baselines.solver.dispatch.rule_lp import formulation_from_rule

        return formulation_from_rule(self.rule, self.name)

    def __call__(self, scenario: "Scenario", **options: Any) -> "Solution":
        from fcuc_bench.baselines.solve import solve

        return solve(scenario, self, **options)

    def __str__(self) -> str:
        return self.name


def formulation(rule: Callable[[Any], None], name: str | None = None) -> RuleMethod:
    """Make a method of a rule on one hour, for `solve`, `bench`, `build_model` and `fcuc export`.

    The method minimises operation cost, plus what the rule sheds and pays, under the units' limits, minimum times,
    ramps and the RoCoF limit. It moves any batteries. The rule may be called many times for each hour.

    | In a rule | Meaning |
    |---|---|
    | `hour.on`, `hour.output_mw` | The units' variables, (N,) |
    | `hour.system`, `hour.index` | The island, and the hour from 0 |
    | `hour.demand_mw`, `hour.wind_mw`, `hour.solar_mw` | The hour's forecast |
    | `hour.used_mw` | The wind and sun that are not curtailed |
    | `hour.plant_available_mw`, `hour.plant_output_mw` | By plant, for all `count` of it |
    | `hour.discharge_mw`, `hour.charge_mw` | By battery; at most one of the two is above 0 |
    | `hour.margin_mw` | The reserve that `standard` adds for `margin_sigmas`, if you want it too |
    | `hour.variables(n, upper=inf, integer=False)` | New variables from 0 up. `n` is a count or a shape. |
    | `hour.require(rows, where=True)` | Linear constraints, by `<=`, `>=` or `==`. `where` is True or False for each. |
    | `hour.cone(t, xs)` | The norm of `xs` is at most `t`. For many, `t` is an array and `xs` a list of them. |
    | `hour.shed(x)` | MW of UFLS by event, priced by its rate and reported as the estimate. Below 0 it is 0. |
    | `hour.pay(eur)` | Any other cost |

    `require` also takes several comparisons, or a list of them. Calls of `shed` add up, as do those of `pay`, which
    sums an array. `hour.cone(t, hour.output_mw)` is one cone on all outputs, where `hour.cone(t, [a, b])` is a cone
    for each entry of the arrays `a` and `b`.

    `variables`, `require` and `cone` take a `name=` for exported models. Arrays of variables broadcast as NumPy's do,
    and have `+`, `-`, `@`, `.sum(axis)`, indexing, and `*` and `/` by numbers. They never change in place.

    | `hour.events` has, by event | Meaning |
    |---|---|
    | `names`, `outages_per_year`, `count` | The units' own outages come first, in order |
    | `loss_mw` | The power lost; 0 for a unit that is off, and negative for a store that charges |
    | `happens` | 0 for the outage of a unit that is off, and otherwise 1 |
    | `survives`, `of_survivors(x)` | True for each unit that it leaves, (events, N); and the sum of `x` over those |
    | `headroom_mw`, `gain_mw_per_hz` | Those sums for the units online |
    | `inertia_mw_s_per_hz` | M of the survivors, with the stores' |
    | `room_mw` | What the batteries and plants can add: `battery_room_mw` and `plant_room_mw` |
    | `pumping_mw` | The charging that the relays drop before any customer |
    | `store_room_mw` | The room of each store, (events, stores), with those that run out in seconds |

    Args:
        rule: A function of one argument, the hour.
        name: For leaderboards and messages. By default, the function's.

    Returns:
        A method.
    """
    if not callable(rule) or isinstance(rule, RuleMethod):
        raise InputError(f"A formulation is made of a function of one hour, not {rule!r:.60}.")
    try:
        inspect.signature(rule).bind(None)
    except TypeError as error:
        raise InputError(f"A rule takes one argument, the hour, but this one cannot: {error}.") from None
    return RuleMethod(rule, str(name or getattr(rule, "__name__", type(rule).__name__)))
