"""The options of all the environments, in one record.

Each field of `EnvOptions` is a keyword of `gym.make` and `gym.make_vec`, and states its default, its help, and which
environments take it. `takes_options` makes an environment's signature and the `Args` of its docstring from those
fields. So a new option needs only a field here, and the code that reads it.
"""

# Ruff cannot tell that `_option` returns a dataclass field.
# ruff: noqa: RUF009

import functools
import inspect
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from inspect import Parameter
from typing import Any, NamedTuple, TypeVar

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from fcuc_bench._util.validation import suggest_keywords
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.model import Scenario
from fcuc_bench.scenarios.registry import learning_split, load_days, scenario_names
from fcuc_bench.scenarios.systems import SystemLike

DayChoice = str | Scenario | Sequence[str | Scenario]

MAX_ENVS = 65_536
MAX_VARIANTS = 256

_EnvClass = TypeVar("_EnvClass", bound=type[Any])


class _Keyword(NamedTuple):
    """An option as a constructor shows it. Empty `ids` mean that every environment takes it."""

    default: Any
    meaning: str
    ids: tuple[str, ...] = ()
    vector_only: bool = False


def _option(default: Any, meaning: str, *, ids: tuple[str, ...] = (), vector_only: bool = False) -> Any:
    """Return a field of `EnvOptions`."""
    return field(default=default, metadata={"keyword": _Keyword(default, meaning, ids, vector_only)})


@dataclass(eq=False)
class EnvOptions:
    """What an environment was made with. An option that the environment does not take keeps its default."""

    num_envs: int = _option(1, f"How many episodes are played at once, up to {MAX_ENVS:,}.", vector_only=True)
    scenario: DayChoice | None = _option(
        None, "A day, its name, or a list of them. All must be of one system, or of variants of it."
    )
    _: KW_ONLY
    suite: str | None = _option(None, "Where days are drawn from, if there is no `scenario`. By default `la-palma`.")
    split: str | None = _option(
        None, "By default `train`. A suite with none, such as `quick`, plays all its days, and those are test days."
    )
    forecast_error: bool = _option(False, "Whether the real day differs from the forecast.")
    margin_sigmas: float | None = _option(
        None,
        "How many standard deviations of the coming hour's forecast error the repair keeps in hand. By default 2.5, as "
        "in `bench`.",
        ids=("Dispatch-v1", "Fleet-v0"),
    )
    sees_truth: bool = _option(
        False,
        "If True, the repair sees the coming hour's real demand, wind and solar, and keeps no margin. No method on a "
        "leaderboard does, so such returns cannot be compared with the leaderboards.",
        ids=("Dispatch-v1",),
    )
    trips: bool = _option(False, "Whether units fail and are repaired.")
    ufls_in_reward: bool = _option(
        True, "If False, the reward leaves out the cost of UFLS, for constrained RL. Penalties stay in."
    )
    ufls_in_observation: bool = _option(
        True,
        "If False, the candidates' `cost` leaves it out too. They and their `ufls` stay the same.",
        ids=("Fleet-v0",),
    )
    shedding: str | None = _option(
        None, "What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own."
    )
    system: SystemLike | list[SystemLike] | tuple[SystemLike, ...] | None = _option(
        None,
        "A variant of the island to play the days on: a `System`, its name or its file. With a list of up to "
        f"{MAX_VARIANTS}, each episode is on one of them.",
    )
    dynamics_error: float | None = _option(
        None,
        "In each episode's events, inertia, gains and relay blocks are off by up to this share, unseen. By default the "
        "system's own, which is usually 0.",
    )
    threads: int | None = _option(None, "How many threads step the episodes. By default one a core.", vector_only=True)
    render_mode: str | None = _option(
        None, "`ansi` or `rgb_array`: the dispatch, each outage's UFLS, and the worst frequency trace."
    )
    numeric_info: bool = _option(
        False, "Gives `reset` and `step` the same keys in `info`, with no text or lists, for tools that stack it."
    )
    autoreset_mode: AutoresetMode | str = _option(
        AutoresetMode.NEXT_STEP, "When a new day begins: `NextStep`, `SameStep` or `Disabled`.", vector_only=True
    )
    max_episode_steps: int | None = _option(None, "Truncates each episode after this many hours.", vector_only=True)
    each_day_once: bool = _option(False, "Whether to play each day once, in order, and then idle.", vector_only=True)

    def __post_init__(self) -> None:
        """Check the options that need no system, and give each its plain Python type."""
        details_advice = " The details are keys of the system."
        self.forecast_error = _as_flag("forecast_error", self.forecast_error, details_advice)
        self.trips = _as_flag("trips", self.trips, details_advice)
        for name in ("sees_truth", "ufls_in_reward", "ufls_in_observation", "each_day_once"):
            setattr(self, name, _as_flag(name, getattr(self, name)))

        # A small NumPy integer would overflow in the arithmetic on rows.
        if not (isinstance(self.num_envs, int | np.integer) and 1 <= self.num_envs <= MAX_ENVS):
            raise InputError(f"num_envs is {self.num_envs!r}; it must be a whole number from 1 to {MAX_ENVS:,}.")
        self.num_envs = int(self.num_envs)
        if isinstance(self.threads, np.integer):
            self.threads = int(self.threads)

        steps = self.max_episode_steps
        # To Gymnasium, -1 means no limit.
        if steps in (None, -1):
            self.max_episode_steps = None
        elif not (isinstance(steps, int | np.integer) and steps > 0):
            raise InputError(f"max_episode_steps is {steps!r}; it must be a whole number, 1 or more.")

        try:
            self.autoreset_mode = AutoresetMode(self.autoreset_mode)
        except ValueError:
            raise unknown_name_error(
                "autoreset_mode", self.autoreset_mode, (mode.value for mode in AutoresetMode)
            ) from None

    def load_days(self, default_suite: str) -> list[Scenario]:
        """Return the days that episodes are drawn from: each chosen day on each variant of the island."""
        days = self._chosen_days(default_suite)
        variants = self.system if isinstance(self.system, list | tuple) else [self.system]
        if not 1 <= len(variants) <= MAX_VARIANTS:
            raise InputError(f"system is a list of {len(variants):,} variants; it must have from 1 to {MAX_VARIANTS}.")
        return [day for variant in variants for day in load_days(days, self.shedding, variant)]

    def load_extra_day(self, scenario: str | Scenario) -> Scenario:
        """Return a day that `reset` is given, under these options.

        With a list of variants, a day's name is played on the first of them, and a `Scenario` keeps its system.
        """
        if isinstance(self.system, list | tuple):
            variant = self.system[0] if isinstance(scenario, str) else None
        else:
            variant = self.system
        return load_days([scenario], self.shedding, variant)[0]

    def _chosen_days(self, default_suite: str) -> Sequence[str | Scenario]:
        """Return the days of `scenario`, or else those of the suite: by default its training days, if it has any."""
        if self.scenario is None:
            suite = self.suite or default_suite
            return scenario_names(suite, self.split or learning_split(suite))
        if self.suite is not None or self.split is not None:
            raise InputError("Give either scenario, or suite and split, but not both.")
        days = [self.scenario] if isinstance(self.scenario, str | Scenario) else list(self.scenario)
        if not days:
            raise InputError("The list of scenarios is empty.")
        return days


# The options whose default or help is different in Fleet-v0, and in the vector environments.
_IN_FLEET = {
    "scenario": _Keyword(None, "A day, its name, or a list of them. They may be of any systems."),
    "suite": _Keyword(None, "Where days are drawn from, if there is no `scenario`. By default `generated`."),
    "margin_sigmas": _Keyword(MARGIN_SIGMAS, "The mask's margin under forecast error, in standard deviations."),
}
_IN_VECTORS = {"render_mode": _Keyword(None, "Only None. To render, use `vectorization_mode='sync'`.")}


def takes_options(env_id: str) -> Callable[[_EnvClass], _EnvClass]:
    """Return a class decorator for the single or the vector environment of an id, such as `Commit-v0`.

    The class's constructor gets that id's options as its signature, fills in their defaults, and refuses any other
    keyword. Their help is added to the class's docstring.
    """

    def decorate(env_class: _EnvClass) -> _EnvClass:
        """Give the class a constructor of its own, which wraps the one that it inherits."""
        parameters, meanings = _parameters_of(env_id, is_vector=issubclass(env_class, VectorEnv))
        defaults = {entry.name: entry.default for entry in parameters if entry.kind is Parameter.KEYWORD_ONLY}
        inherited_init = env_class.__init__

        @functools.wraps(inherited_init)
        def init(self: Any, *args: Any, **keywords: Any) -> None:
            inherited_init(self, *args, **(defaults | keywords))

        self_parameter = Parameter("self", Parameter.POSITIONAL_OR_KEYWORD)
        signature = inspect.Signature([self_parameter, *parameters], return_annotation=None)
        init.__signature__ = signature  # type: ignore[attr-defined]
        env_class.__init__ = suggest_keywords(init)

        lines = [textwrap.fill(text, 116, initial_indent=" " * 4, subsequent_indent=" " * 8) for text in meanings]
        env_class.__doc__ = "\n".join([inspect.cleandoc(env_class.__doc__ or ""), "", "Args:", *lines])
        return env_class

    return decorate


def _parameters_of(env_id: str, is_vector: bool) -> tuple[list[Parameter], list[str]]:
    """Return the parameters of an environment's constructor, and for each a line of help, "name: meaning"."""
    parameters = []
    meanings = []
    for option in fields(EnvOptions):
        keyword = option.metadata["keyword"]
        if (keyword.ids and env_id not in keyword.ids) or (keyword.vector_only and not is_vector):
            continue
        if env_id == "Fleet-v0":
            keyword = _IN_FLEET.get(option.name, keyword)
        if is_vector:
            keyword = _IN_VECTORS.get(option.name, keyword)
        kind = Parameter.KEYWORD_ONLY if option.kw_only else Parameter.POSITIONAL_OR_KEYWORD
        parameters.append(Parameter(option.name, kind, default=keyword.default, annotation=option.type))
        meanings.append(f"{option.name}: {keyword.meaning}")
    return parameters, meanings


def _as_flag(name: str, value: object, advice: str = "") -> bool:
    """Return the value of an option that must be True or False. `advice` ends the message if it is neither."""
    if value not in (False, True):
        raise InputError(f"{name} is {value!r}; it is True or False.{advice}")
    return bool(value)
