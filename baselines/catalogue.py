"""The built-in methods by name. Nothing heavy is imported until one is run."""

from importlib.metadata import entry_points
from typing import Literal, NamedTuple

from fcuc_bench.errors import InputError, unknown_name

ENTRY_POINTS = "fcuc_bench.methods"


class Entry(NamedTuple):
    """A `policy` sees one hour at a time; the others see the whole day."""

    summary: str
    chooses: Literal["dispatch", "commitment"] = "dispatch"
    policy: bool = False
    estimator: str | None = None


METHODS = {
    "standard": Entry("Static N-1 reserve and the RoCoF limit (the paper's Case I)"),
    "tobit": Entry("Corrective MIP with the published line, else refit (Cases II and III)", estimator="default"),
    "tobit-refit": Entry("Corrective MIP with the line that our pipeline learns", estimator="refit"),
    "tobit-certified": Entry("Corrective MIP with the estimate that never overshoots", estimator="certified"),
    "tobit-literal": Entry("The same problem as tobit, in the paper's rows as printed (slow)", estimator="default"),
    "analytical": Entry("Corrective MIP with the closed-form critical loss", estimator="analytical"),
    "preventive": Entry("The cheapest schedule in which no outage needs shedding"),
    "priority-list": Entry("Cheapest units first, until the hour is secure", "commitment", policy=True),
    "random": Entry("A random commitment that can serve the forecast", "commitment", policy=True),
    "mpc": Entry("Re-solves tobit every hour, with margins for forecast error", policy=True, estimator="default"),
    "commit-oracle": Entry("The best return that any policy can get in Commit-v0", "commitment"),
    "oracle": Entry("The least score, with the simulator in the loop"),
    "ppo": Entry("MaskablePPO trained on La Palma's training days", "commitment", policy=True),
}


def entry_of(method: str) -> Entry:
    if ":" in str(method) or callable(method):
        raise InputError("solve runs only built-in methods. For your own: fcuc bench --scenario DAY --methods my:plan")
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    return METHODS[method]


def plugin_names() -> list[str]:
    return sorted(entry_points(group=ENTRY_POINTS).names)
