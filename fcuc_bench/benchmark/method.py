"""A method to benchmark: built in, a user's function or policy, or a folder of schedules."""

import contextlib
import functools
import importlib
import inspect
import os
import sys
import types
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.metadata import entry_points
from numbers import Real
from pathlib import Path
from typing import Any

from fcuc_bench.baselines.agents.weights import load_network
from fcuc_bench.baselines.catalogue import ENTRY_POINTS, METHODS, entry_of, plugin_names
from fcuc_bench.baselines.policies.playing import Actions, Policy
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.benchmark.user_code import is_installed, noting_imports
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.errors import InputError, highs_clash, printable, suggestion, unknown_name

# Load a user's file with the modules beside it, apart from any others of the same names. Entries to a contest are often
# `alice/entry.py` and `bob/entry.py`, each with a `helper.py`. Python keeps one module for each name, so a folder's
# modules are in `sys.modules` only while its code is being loaded, sent or called.


@dataclass(eq=False)
class Project:
    """`folders` come first in the search for modules: the file's own, and any that its code has added.

    `token` is new each time that a method is loaded, so that no worker process serves it with an earlier run's state.
    """

    folders: list[str] = field(default_factory=list)
    modules: dict[str, types.ModuleType] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def load(self, file: Path) -> types.ModuleType:
        if not file.is_file():
            raise FileNotFoundError(f"there is no file {file}")
        self.folders.append(str(file.parent))
        importlib.invalidate_caches()
        with self.active(), noting_imports():
            module = importlib.import_module(file.stem)
        if Path(getattr(module, "__file__", None) or "").resolve() != file.resolve():
            raise ImportError(f"'{file.stem}' is also the name of a library or a package. Rename the file.")
        return module

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        usual_path = sys.path.copy()
        hidden = {name: sys.modules.pop(name) for name in self._rivals()}
        before = set(sys.modules)
        sys.modules.update(self.modules)
        sys.path[:0] = self.folders
        try:
            yield
        finally:
            self.folders[:0] = [folder for folder in sys.path if folder not in (*usual_path, *self.folders)]
            sys.path[:] = usual_path
            own = [name for name in sys.modules.keys() - before if name in self.modules or self._holds(name)]
            self.modules = {name: sys.modules.pop(name) for name in own}
            sys.modules.update(hidden)

    def bound(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """For a function that is called in this process, and may import as it runs."""

        @functools.wraps(function)
        def call(*args: Any, **keys: Any) -> Any:
            with self.active():
                return function(*args, **keys)

        return call

    @functools.cached_property
    def _names(self) -> set[str]:
        return {path.name.partition(".")[0] for folder in self.folders for path in Path(folder).glob("*")}

    def _rivals(self) -> list[str]:
        """The user's modules from elsewhere that have the name of one of ours."""
        names = self._names.union(name.partition(".")[0] for name in self.modules) - {"fcuc_bench", "__main__"}
        taken = {
            name for name in names & sys.modules.keys() if _may_be_hidden(sys.modules[name]) and not self._holds(name)
        }
        return [name for name in sys.modules if name.partition(".")[0] in taken] if taken else []

    def _holds(self, name: str) -> bool:
        top = name.partition(".")[0]
        homes = _homes(sys.modules.get(top))
        return top != "fcuc_bench" and any(Path(folder).resolve() in homes for folder in self.folders)


def _homes(module: types.ModuleType | None) -> list[Path]:
    """The folders of the search path in which a top-level module was found."""
    places = getattr(module, "__path__", None) or [getattr(module, "__file__", None)]
    return [Path(place).parent.resolve() for place in places if place]


def _may_be_hidden(module: types.ModuleType) -> bool:
    """A folder with no `__init__.py` has no file, and costs nothing to import again."""
    return not is_installed(module) or (hasattr(module, "__path__") and not getattr(module, "__file__", None))


Spec = str | os.PathLike[str] | Callable[..., Any]
Specs = Spec | Iterable[Spec] | Mapping[str, Spec | list[Spec] | tuple[Spec, ...]]
OWN_CODE = "Name your own as module:function or file.py:function."


@dataclass(frozen=True)
class Method:
    """`source` is a built-in method's name, a folder, a Policy, a RuleMethod, or a function from scenario to schedule.

    `project` has the modules beside its file, if it was named by one. The training seeds of one agent share a name.
    `from_weights` is True for a policy that our own code made of a weights file.
    """

    name: str
    source: str | Path | Callable[..., Any]
    project: Project = field(default_factory=Project)
    training_seed: int = 0
    from_weights: bool = False

    @property
    def is_users_code(self) -> bool:
        """True if it runs code of the user's, whose inputs cannot all be known."""
        return callable(self.source) and not self.from_weights

    @property
    def is_policy(self) -> bool:
        return bool(METHODS[self.source].policy) if isinstance(self.source, str) else isinstance(self.source, Policy)

    def takes(self, option: str, forecast_error: bool) -> bool:
        """A policy keeps a margin only under forecast error."""
        if option == "margin_sigmas" and self.is_policy and not forecast_error:
            return False
        if isinstance(self.source, str | RuleMethod):
            return option in entry_of(self.source).takes
        if option != "margin_sigmas" or isinstance(self.source, Path):
            return False
        if isinstance(self.source, Policy):
            return self.source.keeps_margin
        return option in inspect.signature(self.source).parameters

    @property
    def why_no_margin(self) -> str:
        if isinstance(self.source, Path):
            return "a folder's schedules are already made"
        masks = ', or play it with a mask: fb.policy(act, "fleet") or "secure"' * self.is_policy
        return f"it has no parameter margin_sigmas. Give it one{masks}"

    def default_margin_sigmas(self, if_required: float) -> float | None:
        """What a user's planner or policy keeps unless it is given a margin, if that is known."""
        if isinstance(self.source, Policy):
            return self.source.margin_sigmas
        assert callable(self.source)
        default = inspect.signature(self.source).parameters["margin_sigmas"].default
        if default is inspect.Parameter.empty:
            return if_required
        return float(default) if isinstance(default, Real) else None

    @property
    def chooses(self) -> str:
        if isinstance(self.source, Policy):
            return "dispatch" if self.source.actions.startswith("dispatch") else "commitment"
        return METHODS[self.source].chooses if isinstance(self.source, str) else "dispatch"


def policy(
    act: Callable[..., Any], actions: Actions = "commit", margin_sigmas: float = MARGIN_SIGMAS, name: str | None = None
) -> Policy:
    """Mark a function from observation to action as a policy, for `bench`. As a decorator, it means Commit-v0.

    Args:
        act: Called once an hour with the raw observation. It may also take any of the keywords `system`, `mask` (the
            environment's `action_masks()`), `look_ahead` (its method of that name), `rng`, `forecast_error`,
            `margin_sigmas` and `add_note`. Call the last with a sentence, say when you fall back on something weaker,
            and the result's `message` has it with a count of its hours.
        actions: `fleet` for Fleet-v0, `commit` for Commit-v0, `secure` for `SecureCommitments`, `dispatch` for
            Dispatch-v0, or `dispatch-v1`.
        margin_sigmas: Its margin under forecast error, in standard deviations: for a `fleet` or `secure` mask,
            the repair of `dispatch-v1`, and the keyword. A margin that `bench` is given, or tunes, takes its place.
        name: For leaderboards and messages. By default the function's, or on the command line what was typed.
    """
    return Policy(act, actions, margin_sigmas, name)


def resolve_methods(specs: Specs) -> list[Method]:
    """A name has several training seeds if a mapping gives it a list, or if it is given to several agents by NAME=."""
    if isinstance(specs, Mapping):
        seeds = {name: own if isinstance(own, list | tuple) else [own] for name, own in specs.items()}
        for name in (name for name, own in seeds.items() if not own):
            raise InputError(f"The list of training seeds of '{name}' is empty.")
        found = [(replace(_resolve(spec), name=str(name)), True) for name, own in seeds.items() for spec in own]
    else:
        single = isinstance(specs, str | os.PathLike) or not isinstance(specs, Iterable)
        listed: list[Any] = [specs] if single else list(specs)  # type: ignore[arg-type]
        found = [
            (method, method.is_policy and str(spec).startswith(f"{method.name}="))
            for spec, method in zip(listed, _with_carried_names(listed), strict=True)
        ]
    if not found:
        raise InputError("No method was given.")
    names, methods = [method.name for method, _ in found], []
    for k, (method, may_share) in enumerate(found):
        methods.append(replace(method, name=printable(method.name), training_seed=names[:k].count(method.name)))
        if names.count(method.name) > 1 and not may_share:
            how = "fb.formulation(rule, name)" if isinstance(method.source, RuleMethod) else "NAME=module:function"
            raise InputError(f"Two methods are named '{method.name}'. Rename one, as in {how}.")
        if method.name in METHODS and method.source != method.name:
            how = "fb.formulation(rule, name)" if isinstance(method.source, RuleMethod) else "NAME=./folder"
            raise InputError(f"'{method.name}' is a built-in method's name. Rename yours, as in {how}.")
    return methods


def _with_carried_names(specs: list[Spec]) -> list[Method]:
    """Resolve each spec. One given as `file.py:name` takes the name that its object carries, if no other has it."""
    methods = [_resolve(spec) for spec in specs]
    wanted_names = []
    for spec, method in zip(specs, methods, strict=True):
        named_by_location = method.name == spec and ":" in method.name
        carried = _carried_name(method.source) if named_by_location else None
        wanted_names.append(carried or method.name)
    return [
        replace(method, name=name) if wanted_names.count(name) == 1 and name not in METHODS else method
        for method, name in zip(methods, wanted_names, strict=True)
    ]


def _carried_name(method: object) -> str | None:
    """The `name` of a formulation, a policy or any other callable object, if it has one."""
    name = getattr(method, "name", None)
    if name is None and isinstance(method, Policy):
        return _carried_name(method.act)
    return name if isinstance(name, str) else None


def _resolve(spec: Spec) -> Method:
    if callable(spec):
        function = spec.act if isinstance(spec, Policy) else spec
        name = _carried_name(spec) or str(getattr(function, "__name__", type(function).__name__))
        return Method(name, _as_source(spec, repr(spec)))
    if not isinstance(spec, str | os.PathLike):
        raise InputError(
            f"A method is a name, a folder or a function, not a {type(spec).__name__}. For a trained model, "
            "pass fb.policy(lambda observation: model.predict(observation)[0])."
        )
    text = os.fspath(spec)
    if isinstance(spec, str) and text in METHODS:
        return Method(text, text)
    if isinstance(spec, str) and text in plugin_names():
        return Method(text, _as_source(_loaded(entry_points(group=ENTRY_POINTS)[text].load, text), text))
    if text and os.path.isdir(text):  # noqa: PTH112 - never raises
        return Method(Path(text).resolve().name, Path(text).resolve())
    name, equals, rest = text.rpartition("=")
    if equals and name:
        return replace(_resolve(rest), name=name)
    if text.endswith(".npz"):
        return Method(text, load_network(Path(text)).policy(), from_weights=True)
    if ":" in text:
        loaded, project = load_object(text, "method")
        return Method(text, _as_source(loaded, text), project)
    if os.path.isfile(text):  # noqa: PTH113 - never raises
        raise InputError(
            f"{text}: this is a file. Give a folder with a schedule for each day, or FILE.py:FUNCTION. "
            "To score one schedule, use 'fcuc score'."
        )
    if os.sep in text or not isinstance(spec, str):
        raise InputError(f"{text}: there is no such folder of schedules.")
    raise unknown_name("method", text, [*METHODS, *plugin_names()], f"See 'fcuc list methods'. {OWN_CODE}")


def load_object(text: str, kind: str) -> tuple[Any, Project]:
    """What `module:name` or `path/to/file.py:name` names, and the project in which to use it."""
    project = Project()
    return _loaded(lambda: _import(text, project), text, kind), project


def _import(text: str, project: Project) -> Any:
    module, _, attribute = text.rpartition(":")
    if module.endswith(".py"):
        loaded = project.load(Path(module).expanduser().resolve())
    else:
        if str(Path.cwd()) not in sys.path:
            sys.path.insert(0, str(Path.cwd()))
        importlib.invalidate_caches()
        loaded = importlib.import_module(module)
    if not hasattr(loaded, attribute):
        known = [name for name, value in vars(loaded).items() if name[0] != "_" and not inspect.ismodule(value)]
        raise AttributeError(f"{module} has no '{attribute}'. {suggestion(attribute, known) if known else ''}".rstrip())
    return getattr(loaded, attribute)


def _loaded(load: Callable[[], Any], text: str, kind: str = "method") -> Any:
    try:
        with noting_imports():
            return load()
    except (Exception, SystemExit) as error:
        cause = highs_clash(error) or f"{type(error).__name__}: {error}"
        raise InputError(f"Cannot load the {kind} '{text}': {cause}") from None


def _as_source(function: Any, text: str) -> Callable[..., Any]:
    """A plain function whose first parameter is `obs` or `observation` is a policy for Commit-v0."""
    if not callable(function):
        raise InputError(f"The method '{text}' is a {type(function).__name__}, not a function.")
    first = next(iter(inspect.signature(function).parameters), None)
    if first == "hour":
        raise InputError(
            f"The method '{text}' looks like a rule on one hour. Make it a method with fb.formulation(rule)."
        )
    return Policy(function) if first in ("obs", "observation") and not isinstance(function, Policy) else function


@contextmanager
def solvable(text: str) -> Iterator[str | RuleMethod]:
    """For a command: a built-in method's name as it is, or the formulation at `file.py:name`, with its own modules."""
    if ":" not in text:
        yield text
        return
    loaded, project = load_object(text, "method")
    if not isinstance(loaded, RuleMethod):
        raise InputError(
            f"'{text}' is not a formulation. If it is a rule on one hour, name fb.formulation(rule) instead. "
            "A function that plans a whole day is run by: "
            f"fcuc bench --scenario DAY --methods {text}"
        )
    with project.active():
        yield loaded
