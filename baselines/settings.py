"""`Settings`, which hold what a caller can set for a method, and `Budget`, the limits under which one search runs."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import as_seed
from fcuc_bench._util.clock import working_time_s
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.estimation.estimators import EstimatorLike

BACKENDS = ("highs", "scip", "cp-sat")
DEFAULT_TIME_LIMIT_S = 60.0
# "optimal" means proven to within this share of the objective.
OPTIMAL_GAP = 1e-4
_DEFAULT_GAP = 1e-6
_MAX_PRICE_EUR_PER_MW = 1e10


@dataclass(frozen=True)
class Budget:
    """The solver, gap and time for a search. Its methods return changed copies for the parts of that search.

    Attributes:
        backend: The solver's name.
        gap: The search may stop once its schedule is proven to be within this share of the optimum.
        limit_s: The time limit of the whole search.
        deadline: When this part must stop, on the clock of `working_time_s`.
        failures: What has gone wrong inside the solver. All copies share this list.
    """

    backend: str
    gap: float
    limit_s: float
    deadline: float
    failures: list[str] = dataclasses.field(default_factory=list)

    @property
    def left_s(self) -> float:
        return self.deadline - working_time_s()

    def share(self, fraction: float) -> "Budget":
        """Return a budget with this fraction of the time that is left."""
        return dataclasses.replace(self, deadline=working_time_s() + fraction * self.left_s)

    def at_least(self, seconds: float) -> "Budget":
        """Return a budget with at least so much time left, for a last small step that must not be skipped."""
        return dataclasses.replace(self, deadline=max(self.deadline, working_time_s() + seconds))

    def require_continuous(self) -> None:
        """Refuse a back end that has no continuous variables."""
        if self.backend == "cp-sat":
            raise InputError(
                "cp-sat has no continuous variables, so it solves only small fleets whose ramps do not bind, "
                "and only rules that a merit order can follow. Use highs or scip."
            )

    def exact(self) -> "Budget":
        """Return a budget with no gap, for a small part of the problem whose errors would add up."""
        return dataclasses.replace(self, gap=0.0)

    def no_tighter_than(self, gap: float) -> "Budget":
        """Return a budget whose gap is at least this."""
        return dataclasses.replace(self, gap=max(self.gap, gap))


@dataclass(frozen=True)
class Settings:
    """A method's options, checked when they are made. None stands for the method's default.

    Attributes:
        ufls_cost: The price of UFLS to plan with, in EUR per MW.
        time_limit: In seconds.
        backend: The solver's name.
        gap: The proven gap at which to stop, as a share.
        seed: For the methods that draw at random.
        estimator: An estimator of UFLS.
        secure: For `learned`, a classifier of each outage.
        drop_hz: How far frequency may fall, for the methods that limit that.
        margin_sigmas: How many standard deviations of forecast error to keep in hand.
        schedules_storage: True if the method moves the batteries. It is set when the method is prepared for a system.
        model: Whatever else the method's `prepare` makes for that system.
    """

    ufls_cost: float | None = None
    time_limit: float | None = None
    backend: str = "highs"
    gap: float | None = None
    seed: int = 0
    estimator: EstimatorLike | None = None
    secure: Callable[..., ArrayLike] | None = None
    drop_hz: float | None = None
    margin_sigmas: float | None = None
    schedules_storage: bool = False
    model: Any = None

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise unknown_name_error("back end", self.backend, BACKENDS)
        if self.ufls_cost is not None and not 0 <= self.ufls_cost <= _MAX_PRICE_EUR_PER_MW:
            raise InputError(f"The UFLS cost is {self.ufls_cost:g}; it must be from 0 to 1e10 EUR per MW.")
        if self.time_limit is not None and not 0 < self.time_limit <= math.inf:
            raise InputError(f"The time limit is {self.time_limit:g}; it must be a positive number of seconds.")
        if self.gap is not None and not 0 <= self.gap < 1:
            raise InputError(f"The gap is {self.gap:g}; it is a share, such as 0.005 for 0.5 %.")
        if self.drop_hz is not None and not 0 < self.drop_hz < math.inf:
            raise InputError(f"drop_hz is {self.drop_hz:g}; it is how far frequency may fall, a positive number of Hz.")
        margin = self.margin_sigmas
        if margin is not None and not (isinstance(margin, Real) and 0 <= float(margin) <= 10):
            raise InputError(f"The margin is {margin!r}; it is from 0 to 10 standard deviations of net demand.")
        object.__setattr__(self, "seed", as_seed(self.seed))

    def start_budget(self) -> Budget:
        """Return the budget of a search that starts now."""
        limit_s = self.time_limit or DEFAULT_TIME_LIMIT_S
        gap = _DEFAULT_GAP if self.gap is None else self.gap
        return Budget(self.backend, gap, limit_s, working_time_s() + limit_s)
