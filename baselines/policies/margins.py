"""The spare capacity that each baseline keeps, in standard deviations of forecast error.

tools/data/tune_margins.py finds these margins on validation days.
"""

from functools import cache
from pathlib import Path
from typing import Any

from fcuc_bench._util.files import read_document
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.model import System
from fcuc_bench.model.system import with_known_dynamics, with_shedding

PATH = Path(__file__).parents[1] / "data" / "margins.json"
FORMAT = "fcuc-margins", 1
# What was tuned on the generated islands serves any system.
ANY_SYSTEM = "generated"


def margin_sigmas(settings: Settings, system: System | None, track: str, method: str) -> float:
    """Return the caller's margin, else the one tuned for this very system, else for any system, else the default."""
    if settings.margin_sigmas is not None:
        return settings.margin_sigmas
    for key in (key_of(system), ANY_SYSTEM):
        by_method = _stored_margins().get(key, {}).get(track, {})
        if method in by_method:
            return float(by_method[method])
    return MARGIN_SIGMAS


def key_of(system: System | None) -> str:
    """Return the key of a system's stored margins, which serve both shedding rules. None stands for any system."""
    return ANY_SYSTEM if system is None else with_shedding(with_known_dynamics(system), "optimal").content_hash


@cache
def _stored_margins() -> dict[str, Any]:
    return read_document(PATH, *FORMAT)
