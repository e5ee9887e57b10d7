"""The built-in methods by name. Nothing heavy is imported until one is run."""

import importlib
from importlib.metadata import entry_points
from typing import Any, Literal, NamedTuple

from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.errors import InputError, unknown_name

ENTRY_POINTS = "fcuc_bench.methods"

Stores = Literal["scheduled", "by the rule", "idle", "refused"]
_SOLVER_OPTIONS = "time_limit", "backend", "gap"
_NO_TERM = "its published formula has no term for their response"


class Entry(NamedTuple):
    """`home` is the method's module in this package, or a user's rule.

    It has `formulation(scenario, settings)`, which the router solves; or `policy(settings)` if the method sees one
    hour at a time; or else `solve(scenario, settings, budget)`.
    A policy may have `plan(scenario, settings, budget)`, which then makes its plans for the two-stage track.
    It may have `prepare(system, settings)`, which refuses a system or adds a model to the settings.
    `takes` lists the settings that change what it does, and `estimator` names the stored one to use if none is given.

    `stores` says what it does with batteries. Those that it leaves idle, or to Commit-v0's rule, still answer outages.
    If it refuses a system with stores, `why_no_stores` has the reason.
    """

    home: Any
    summary: str
    chooses: Literal["dispatch", "commitment"] = "dispatch"
    policy: bool = False
    takes: tuple[str, ...] = ()
    estimator: str | None = None
    stores: Stores = "idle"
    why_no_stores: str = ""

    def moving_batteries(self) -> "Entry":
        return self._replace(stores="scheduled")

    def refusing_stores(self, why: str = _NO_TERM) -> "Entry":
        return self._replace(stores="refused", why_no_stores=why)

    @property
    def module(self) -> Any:
        return importlib.import_module(f"fcuc_bench.baselines.{self.home}") if isinstance(self.home, str) else self.home


def _mip(file: str, summary: str, *takes: str, estimator: str | None = None, margin: bool = True) -> Entry:
    takes += _SOLVER_OPTIONS
    if estimator:
        takes += ("estimator", "ufls_cost")
    if margin:
        takes += ("margin_sigmas",)
    return Entry(f"formulations.{file}", summary, takes=takes, estimator=estimator)


def _committing(module: str, summary: str, margin: bool = True) -> Entry:
    return Entry(module, summary, "commitment", policy=True, takes=("margin_sigmas",) * margin, stores="by the rule")


METHODS = {
    "no-reserve": _mip("no_reserve", "The control: the RoCoF limit, and no rule on reserve or UFLS").moving_batteries(),
    "standard": _mip("standard", "Static N-1 reserve and the RoCoF limit (the paper's Case I)").moving_batteries(),
    "tobit": _mip(
        "tobit", "Corrective MIP with the published line, else refit (Cases II and III)", estimator="default"
    ),
    "tobit-refit": _mip("tobit", "Corrective MIP with the line that our pipeline learns", estimator="refit"),
    "tobit-certified": _mip("tobit", "Corrective MIP with the estimate that never overshoots", estimator="certified"),
    "tobit-headroom": _mip(
        "tobit", "Prices the safe estimate that sees headroom; no reserve rule", estimator="headroom"
    ).moving_batteries(),
    "tobit-literal": _mip(
        "tobit_literal",
        "The same problem as tobit, in the paper's rows as printed (slow)",
        estimator="default",
        margin=False,
    ).refusing_stores("the paper's rows have no term for their response"),
    "analytical": _mip(
        "analytical", "Corrective MIP with the closed-form critical loss", "estimator", "ufls_cost"
    ).refusing_stores(),
    "corrective-analytical": _mip(
        "corrective_analytical", "The authors' priced UFLS above a closed-form loss", "drop_hz", "ufls_cost"
    ).refusing_stores(),
    "corrective-tree": _mip(
        "corrective_tree", "The authors' priced tree of relay shedding; La Palma only", "ufls_cost"
    ).refusing_stores("its published tree was trained without them"),
    "preventive-analytical": _mip(
        "preventive_analytical", "The authors' closed-form limit on the nadir", "drop_hz"
    ).refusing_stores(),
    "preventive-logistic": _mip(
        "preventive_logistic", "The authors' logistic limit on the nadir", "drop_hz"
    ).refusing_stores(),
    "preventive-cone": _mip(
        "preventive_cone", "Badesa and others' limit on the nadir with several speeds of response", "drop_hz"
    ).moving_batteries(),
    "relay-steps": _mip(
        "relay_steps", "Prices a fitted model of the steps in which the relays shed", "ufls_cost"
    ).moving_batteries(),
    "learned": _mip(
        "learned",
        "Your own estimator or classifier, of any shape; from Python",
        "estimator",
        "secure",
        "ufls_cost",
        margin=False,
    ),
    "preventive": Entry(
        "oracles.preventive", "The cheapest schedule in which no outage needs shedding", takes=_SOLVER_OPTIONS
    ),
    "priority-list": _committing("policies.priority_list", "Cheapest units first, until the hour is secure"),
    "random": _committing("policies.random", "A random commitment that can serve the forecast", margin=False),
    "greedy": _committing("policies.greedy", "The secure commitment that is cheapest for the coming hour"),
    "first-candidate": _committing(
        "policies.first_candidate", "A control for agents: the first action that Fleet-v0 allows"
    ),
    "discounted": _committing("policies.discounted", "A control for agents: Fleet-v0's least discounted estimate"),
    "mpc": Entry(
        "policies.mpc",
        "Re-solves tobit every hour, with margins for forecast error",
        policy=True,
        takes=("estimator", "margin_sigmas", "ufls_cost", *_SOLVER_OPTIONS),
    ).moving_batteries(),
    "stochastic": Entry(
        "policies.stochastic",
        "Least expected cost under the system's model of forecast error",
        policy=True,
        takes=_SOLVER_OPTIONS,
    ).moving_batteries(),
    "commit-oracle": Entry(
        "oracles.commit_oracle",
        "The best return that any policy can get in Commit-v0",
        "commitment",
        stores="by the rule",
    ),
    "oracle": Entry("oracles.oracle", "The least score, with the simulator in the loop").moving_batteries(),
    "ppo": _committing("agents.ppo", "MaskablePPO trained on La Palma's training days").refusing_stores(
        "its network was trained without them"
    ),
    "ppo-fleet": _committing("agents.ppo_fleet", "MaskablePPO for any island, trained on generated ones alone"),
    "ppo-dispatch": Entry(
        "agents.ppo_dispatch",
        "PPO that also sets outputs, trained on La Palma under the relays",
        policy=True,
        takes=("margin_sigmas",),
    ).moving_batteries(),
}


def entry_of(method: str | RuleMethod) -> Entry:
    if isinstance(method, RuleMethod):
        return Entry(
            method, "Your own rule", takes=("margin_sigmas", "ufls_cost", *_SOLVER_OPTIONS), stores="scheduled"
        )
    if ":" in str(method) or callable(method):
        raise InputError(
            "This takes a built-in method's name, or fb.formulation(rule) for a rule on one hour. A function that "
            "plans a whole day is run by: fcuc bench --scenario DAY --methods my:plan"
        )
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    return METHODS[method]


def takers(option: str) -> list[str]:
    return [name for name, entry in METHODS.items() if option in entry.takes]


def plugin_names() -> list[str]:
    return sorted(entry_points(group=ENTRY_POINTS).names)
