"""The built-in methods by name: what each one can do, and which functions run it.

An entry names its functions as text, so that nothing heavy is imported until a method is run.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any, Literal

from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.errors import InputError, unknown_name_error

if TYPE_CHECKING:
    from fcuc_bench.baselines.policies.playing import Policy
    from fcuc_bench.baselines.settings import Budget, Settings
    from fcuc_bench.baselines.solution import Solution
    from fcuc_bench.baselines.solver.problem import Formulation
    from fcuc_bench.baselines.solver.search.compact import CompactModel
    from fcuc_bench.model import Scenario, System

ENTRY_POINTS = "fcuc_bench.methods"

_SOLVER_OPTIONS = ("time_limit", "backend", "gap")
_MIP_OPTIONS = ("margin_sigmas", *_SOLVER_OPTIONS)
_TOBIT_OPTIONS = ("estimator", "ufls_cost", *_MIP_OPTIONS)


@dataclass(frozen=True)
class Lazy:
    """A function that is imported when it is first needed. `path` is "module:function", within `baselines`."""

    path: str

    def load(self) -> Any:
        module, function = self.path.split(":")
        return getattr(importlib.import_module(f"fcuc_bench.baselines.{module}"), function)

    def __call__(self, *args: Any) -> Any:
        return self.load()(*args)


@dataclass(frozen=True)
class Entry:
    """A method. It has exactly one of `formulation`, `solve` and `policy`.

    Attributes:
        summary: Its line in `fcuc list methods`.
        formulation: Returns the constraints on reserve and UFLS under which the shared searches solve a day.
        solve: Solves a day by a search of the method's own.
        policy: Returns a policy, which sees one hour at a time.
        plan: Makes a policy's plans for the two-stage track.
        prepare: Refuses a system, or returns the settings with a model for it added.
        compact_model: Returns the linear model of a method that has `solve`, for `build_model`.
        compact: False if `formulation` is not linear in which units are online, so that `build_model` cannot take it.
        chooses: Whether it sets the units' outputs, or only which of them run.
        takes: The settings that change what it does.
        estimator: The kind of stored estimator that it uses if it is given none.
        stores: What it does with batteries. Those left idle, or to Commit-v0's rule, still respond to outages.
        why_no_stores: The reason that it gives if `stores` is "refused".
    """

    summary: str
    formulation: Callable[["Scenario", "Settings"], "Formulation"] | None = None
    solve: Callable[["Scenario", "Settings", "Budget"], "Solution"] | None = None
    policy: Callable[["Settings"], "Policy"] | None = None
    plan: Callable[["Scenario", "Settings", "Budget"], "Solution"] | None = None
    prepare: Callable[["System", "Settings"], "Settings"] | None = None
    compact_model: Callable[["Scenario", "Settings"], "CompactModel"] | None = None
    compact: bool = True
    chooses: Literal["dispatch", "commitment"] = "dispatch"
    takes: tuple[str, ...] = ()
    estimator: str | None = None
    stores: Literal["scheduled", "by the rule", "idle", "refused"] = "idle"
    why_no_stores: str = "its published formula has no term for their response"

    @property
    def is_linear_model(self) -> bool:
        """True if `build_model` and `fcuc export` can take it."""
        return self.compact_model is not None or (self.formulation is not None and self.compact)

    def import_functions(self) -> None:
        """Import the method's code now, so that the time for that is not charged to a run."""
        for function in vars(self).values():
            if isinstance(function, Lazy):
                function.load()


def _tobit(summary: str, estimator: str, stores: Literal["scheduled", "idle"] = "idle") -> Entry:
    """Return the entry of the corrective MIP with one kind of stored estimator."""
    formulation = Lazy("formulations.tobit:formulation")
    return Entry(summary, formulation, takes=_TOBIT_OPTIONS, estimator=estimator, stores=stores)


def _commitment_policy(summary: str, path: str, takes: tuple[str, ...] = ("margin_sigmas",)) -> Entry:
    """Return the entry of a policy that picks the units, and leaves outputs and batteries to the environment."""
    return Entry(summary, policy=Lazy(path), chooses="commitment", takes=takes, stores="by the rule")


METHODS = {
    "no-reserve": Entry(
        "The control: the RoCoF limit, and no rule on reserve or UFLS",
        formulation=Lazy("formulations.standard:no_reserve"),
        takes=_MIP_OPTIONS,
        stores="scheduled",
    ),
    "standard": Entry(
        "Static N-1 reserve and the RoCoF limit (the paper's Case I)",
        formulation=Lazy("formulations.standard:formulation"),
        takes=_MIP_OPTIONS,
        stores="scheduled",
    ),
    "tobit": _tobit("Corrective MIP with the published line, else refit (Cases II and III)", "default"),
    "tobit-refit": _tobit("Corrective MIP with the line that our pipeline learns", "refit"),
    "tobit-certified": _tobit("Corrective MIP with the estimate that never overshoots", "certified"),
    "tobit-headroom": _tobit("Prices the safe estimate that sees headroom; no reserve rule", "headroom", "scheduled"),
    "tobit-literal": Entry(
        "The same problem as tobit, in the paper's rows as printed (slow)",
        solve=Lazy("formulations.tobit_literal:solve"),
        compact_model=Lazy("formulations.tobit_literal:compact_model"),
        takes=("estimator", "ufls_cost", *_SOLVER_OPTIONS),
        estimator="default",
        stores="refused",
        why_no_stores="the paper's constraints have no term for their response",
    ),
    "analytical": Entry(
        "Corrective MIP with the closed-form critical loss",
        formulation=Lazy("formulations.tobit:formulation"),
        prepare=Lazy("formulations.tobit:prepare_analytical"),
        compact=False,
        takes=_TOBIT_OPTIONS,
        stores="refused",
    ),
    "corrective-analytical": Entry(
        "The authors' priced UFLS above a closed-form loss",
        formulation=Lazy("formulations.corrective_analytical:formulation"),
        compact=False,
        takes=("drop_hz", "ufls_cost", *_MIP_OPTIONS),
        stores="refused",
    ),
    "corrective-tree": Entry(
        "The authors' priced tree of relay shedding; La Palma only",
        formulation=Lazy("formulations.corrective_tree:formulation"),
        prepare=Lazy("formulations.corrective_tree:prepare"),
        takes=("ufls_cost", *_MIP_OPTIONS),
        stores="refused",
        why_no_stores="its published tree was trained without them",
    ),
    "preventive-analytical": Entry(
        "The authors' closed-form limit on the nadir",
        formulation=Lazy("formulations.preventive_analytical:formulation"),
        compact=False,
        takes=("drop_hz", *_MIP_OPTIONS),
        stores="refused",
    ),
    "preventive-logistic": Entry(
        "The authors' logistic limit on the nadir",
        formulation=Lazy("formulations.preventive_logistic:formulation"),
        prepare=Lazy("formulations.preventive_logistic:prepare"),
        takes=("drop_hz", *_MIP_OPTIONS),
        stores="refused",
    ),
    "preventive-cone": Entry(
        "Badesa and others' limit on the nadir with several speeds of response",
        formulation=Lazy("formulations.preventive_cone:formulation"),
        takes=("drop_hz", *_MIP_OPTIONS),
        stores="scheduled",
    ),
    "relay-steps": Entry(
        "Prices a fitted model of the steps in which the relays shed",
        formulation=Lazy("formulations.relay_steps:formulation"),
        prepare=Lazy("formulations.relay_steps:prepare"),
        takes=("ufls_cost", *_MIP_OPTIONS),
        stores="scheduled",
    ),
    "learned": Entry(
        "Your own estimator or classifier, of any shape; from Python",
        solve=Lazy("formulations.learned:solve"),
        prepare=Lazy("formulations.learned:prepare"),
        takes=("estimator", "secure", "ufls_cost", *_SOLVER_OPTIONS),
    ),
    "preventive": Entry(
        "The cheapest schedule in which no outage needs shedding",
        solve=Lazy("oracles.preventive:solve"),
        prepare=Lazy("oracles.preventive:prepare"),
        takes=_SOLVER_OPTIONS,
    ),
    "priority-list": _commitment_policy(
        "Cheapest units first, until the hour is secure", "policies.simple:priority_list_policy"
    ),
    "random": _commitment_policy(
        "A random commitment that can serve the forecast", "policies.simple:random_policy", takes=()
    ),
    "greedy": _commitment_policy(
        "The secure commitment that is cheapest for the coming hour", "policies.simple:greedy_policy"
    ),
    "first-candidate": _commitment_policy(
        "A control for agents: the first action that Fleet-v0 allows", "policies.simple:first_candidate_policy"
    ),
    "discounted": _commitment_policy(
        "A control for agents: Fleet-v0's least discounted estimate", "policies.simple:discounted_policy"
    ),
    "mpc": Entry(
        "Re-solves tobit every hour, with margins for forecast error",
        policy=Lazy("policies.mpc:policy"),
        prepare=Lazy("policies.mpc:prepare"),
        takes=_TOBIT_OPTIONS,
        stores="scheduled",
    ),
    "stochastic": Entry(
        "Least expected cost under the system's model of forecast error",
        policy=Lazy("policies.stochastic.hourly:policy"),
        plan=Lazy("policies.stochastic.day_plans:plan"),
        takes=_SOLVER_OPTIONS,
        stores="scheduled",
    ),
    "commit-oracle": Entry(
        "The best return that any policy can get in Commit-v0",
        solve=Lazy("oracles.commit_oracle:solve"),
        chooses="commitment",
        stores="by the rule",
    ),
    "oracle": Entry(
        "The least score, with the simulator in the loop", solve=Lazy("oracles.oracle:solve"), stores="scheduled"
    ),
    "ppo": Entry(
        "MaskablePPO trained on La Palma's training days",
        policy=Lazy("agents.shipped:ppo_policy"),
        prepare=Lazy("agents.shipped:check_ppo_system"),
        chooses="commitment",
        takes=("margin_sigmas",),
        stores="refused",
        why_no_stores="its network was trained without them",
    ),
    "ppo-fleet": _commitment_policy(
        "MaskablePPO for any island, trained on generated ones alone", "agents.shipped:ppo_fleet_policy"
    ),
    "ppo-dispatch": Entry(
        "PPO that also sets outputs, trained on La Palma under the relays",
        policy=Lazy("agents.shipped:ppo_dispatch_policy"),
        prepare=Lazy("agents.shipped:check_ppo_dispatch_system"),
        takes=("margin_sigmas",),
        stores="scheduled",
    ),
}


def entry_of(method: str | RuleMethod) -> Entry:
    """Return the entry of a built-in method's name, or make one for a user's formulation."""
    if isinstance(method, RuleMethod):
        return Entry("Your own rule", method.formulation, takes=("ufls_cost", *_MIP_OPTIONS), stores="scheduled")
    if ":" in str(method) or callable(method):
        raise InputError(
            "This takes a built-in method's name, or fb.formulation(rule) for a rule on one hour. A function that "
            "plans a whole day is run by: fcuc bench --scenario DAY --methods my:plan"
        )
    if method not in METHODS:
        raise unknown_name_error("method", method, METHODS)
    return METHODS[method]


def policy_of(method: str, settings: "Settings") -> "Policy":
    """Return the policy of a built-in method that is one."""
    make_policy = entry_of(method).policy
    assert make_policy is not None
    return make_policy(settings)


def plugin_names() -> list[str]:
    """Return the names of the methods that installed packages offer."""
    return sorted(entry_points(group=ENTRY_POINTS).names)
