"""Find the methods that a user names, and load their code.

A method is built in, or is a user's planner (a function from scenario to schedule), policy (a function from
observation to action) or formulation, or is a weights file or a folder of schedules. A spec is how the user names one:
the object itself, or a text such as `standard`, `./folder`, `module:function` or `NAME=file.py:function`.
"""

import contextlib
import functools
import importlib
import inspect
import os
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from importlib.metadata import entry_points
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Any

from fcuc_bench.baselines.agents.weights import load_network
from fcuc_bench.baselines.catalogue import ENTRY_POINTS, METHODS, entry_of, plugin_names
from fcuc_bench.baselines.policies.playing import Actions, Policy
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.benchmark.user_code import is_installed, noting_imports
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.errors import InputError, escape_unprintable, highs_clash_advice, suggest_name, unknown_name_error

Spec = str | os.PathLike[str] | Callable[..., Any]
Specs = Spec | Iterable[Spec] | Mapping[str, Spec | list[Spec] | tuple[Spec, ...]]
USERS_CODE_HINT = "Name your own as module:function or file.py:function."


@dataclass(eq=False)
class Project:
    """A user's file with the modules beside it, kept apart from any others of the same names.

    A contest may have `alice/entry.py` and `bob/entry.py`, each with a `helper.py`. Python keeps one module for each
    name, so a project's modules are in `sys.modules` only while its code is being loaded, sent or called.

    Attributes:
        folders: These come first in the search for modules: the file's own, and any that its code has added.
        modules: Those that have been imported from these folders, by name.
        token: New each time that a method is loaded, so that no worker serves it with an earlier run's state.
    """

    folders: list[str] = field(default_factory=list)
    modules: dict[str, ModuleType] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def load(self, file: Path) -> ModuleType:
        """Import a file as a module of this project."""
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
        """Within the block, imports find this project's modules, and no others of the same names."""
        usual_path = sys.path.copy()
        hidden = {name: sys.modules.pop(name) for name in self._clashing_modules()}
        usual_names = set(sys.modules)
        sys.modules.update(self.modules)
        sys.path[:0] = self.folders
        try:
            yield
        finally:
            self.folders[:0] = [folder for folder in sys.path if folder not in (*usual_path, *self.folders)]
            sys.path[:] = usual_path
            new_names = sys.modules.keys() - usual_names
            project_names = [name for name in new_names if name in self.modules or self._is_from_folders(name)]
            self.modules = {name: sys.modules.pop(name) for name in project_names}
            sys.modules.update(hidden)

    def wrap_function(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function so that this project is active whenever it is called, since it may import as it runs."""

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            with self.active():
                return function(*args, **keywords)

        return call

    @functools.cached_property
    def _file_stems(self) -> set[str]:
        return {path.name.partition(".")[0] for folder in self.folders for path in Path(folder).glob("*")}

    def _clashing_modules(self) -> list[str]:
        """Return the names of the user's imported modules that are from elsewhere, and have the name of one here."""
        packages = self._file_stems.union(name.partition(".")[0] for name in self.modules) - {"fcuc_bench", "__main__"}
        clashes = {
            package
            for package in packages & sys.modules.keys()
            if _may_be_hidden(sys.modules[package]) and not self._is_from_folders(package)
        }
        return [name for name in sys.modules if name.partition(".")[0] in clashes] if clashes else []

    def _is_from_folders(self, name: str) -> bool:
        """True if the module of this name was imported from one of the project's folders."""
        package = name.partition(".")[0]
        module = sys.modules.get(package)
        locations = getattr(module, "__path__", None) or [getattr(module, "__file__", None)]
        parents = [Path(location).parent.resolve() for location in locations if location]
        return package != "fcuc_bench" and any(Path(folder).resolve() in parents for folder in self.folders)


def _may_be_hidden(module: ModuleType) -> bool:
    """True for a user's module, and for a folder with no `__init__.py`, which costs nothing to import again."""
    return not is_installed(module) or (hasattr(module, "__path__") and not getattr(module, "__file__", None))


@dataclass(frozen=True)
class Method:
    """A method to benchmark.

    Attributes:
        name: Its name on the leaderboard. The training seeds of one agent share a name.
        source: A built-in method's name, a folder of schedules, a `Policy`, a `RuleMethod` or a planner.
        project: The modules beside its file, if it was named by one.
        training_seed: Its place among the methods of this name.
        from_weights: True for a policy that our own code made of a weights file.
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

    @property
    def chooses(self) -> str:
        """What it decides: "commitment" (which units run), or "dispatch" (their outputs too)."""
        if isinstance(self.source, Policy):
            return "dispatch" if self.source.actions in ("dispatch", "dispatch-v1") else "commitment"
        return METHODS[self.source].chooses if isinstance(self.source, str) else "dispatch"

    def takes(self, option: str, forecast_error: bool) -> bool:
        """True if the setting of this name changes what it does. A policy keeps a margin only under forecast error."""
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
        """The reason, for a message, why a user's method cannot take a margin for forecast error."""
        if isinstance(self.source, Path):
            return "a folder's schedules are already made"
        reason = "it has no parameter margin_sigmas. Give it one"
        return f'{reason}, or play it with a mask: fb.policy(act, "fleet") or "secure"' if self.is_policy else reason

    def default_margin_sigmas(self, if_required: float) -> float | None:
        """Return the default margin of a user's planner or policy: `if_required` if it has none, None if no number."""
        if isinstance(self.source, Policy):
            return self.source.margin_sigmas
        assert callable(self.source)
        default = inspect.signature(self.source).parameters["margin_sigmas"].default
        if default is inspect.Parameter.empty:
            return if_required
        return float(default) if isinstance(default, Real) else None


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
    """Load the methods that one spec, a list of them or a mapping by name stands for.

    Methods may share a name only as the training seeds of one agent: in a mapping's list, or as policies with NAME=.
    """
    if isinstance(specs, Mapping):
        methods = _resolve_mapping(specs)
        may_share_name = [True] * len(methods)
    else:
        is_single = isinstance(specs, str | os.PathLike) or not isinstance(specs, Iterable)
        spec_list: list[Any] = [specs] if is_single else list(specs)  # type: ignore[arg-type]
        methods = _resolve_list(spec_list)
        may_share_name = [
            method.is_policy and str(spec).startswith(f"{method.name}=")
            for spec, method in zip(spec_list, methods, strict=True)
        ]
    if not methods:
        raise InputError("No method was given.")
    names = [method.name for method in methods]
    for method, may_share in zip(methods, may_share_name, strict=True):
        is_formulation = isinstance(method.source, RuleMethod)
        if names.count(method.name) > 1 and not may_share:
            example = "fb.formulation(rule, name)" if is_formulation else "NAME=module:function"
            raise InputError(f"Two methods are named '{method.name}'. Rename one, as in {example}.")
        if method.name in METHODS and method.source != method.name:
            example = "fb.formulation(rule, name)" if is_formulation else "NAME=./folder"
            raise InputError(f"'{method.name}' is a built-in method's name. Rename yours, as in {example}.")
    return [
        replace(method, name=escape_unprintable(method.name), training_seed=names[:index].count(method.name))
        for index, method in enumerate(methods)
    ]


def _resolve_mapping(specs: Mapping[str, Any]) -> list[Method]:
    """Resolve each name's spec, or its list of specs, under that name."""
    methods = []
    for name, value in specs.items():
        training_seeds = value if isinstance(value, list | tuple) else [value]
        if not training_seeds:
            raise InputError(f"The list of training seeds of '{name}' is empty.")
        methods += [replace(_resolve(spec), name=str(name)) for spec in training_seeds]
    return methods


def _resolve_list(specs: list[Spec]) -> list[Method]:
    """Resolve each spec. One given as `file.py:name` takes the name that its object carries, if no other has it."""
    methods = [_resolve(spec) for spec in specs]
    wanted_names = []
    for spec, method in zip(specs, methods, strict=True):
        named_by_location = method.name == spec and ":" in method.name
        carried_name = _carried_name(method.source) if named_by_location else None
        wanted_names.append(carried_name or method.name)
    return [
        replace(method, name=name) if wanted_names.count(name) == 1 and name not in METHODS else method
        for method, name in zip(methods, wanted_names, strict=True)
    ]


def _carried_name(method: object) -> str | None:
    """Return the `name` of a formulation, a policy or any other callable object, if it has one."""
    name = getattr(method, "name", None)
    if name is None and isinstance(method, Policy):
        return _carried_name(method.act)
    return name if isinstance(name, str) else None


def _resolve(spec: Spec) -> Method:
    """Load the method that one spec stands for."""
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
        with _loading("method", text):
            plugin = entry_points(group=ENTRY_POINTS)[text].load()
        return Method(text, _as_source(plugin, text))
    if text and os.path.isdir(text):  # noqa: PTH112 - never raises
        folder = Path(text).resolve()
        return Method(folder.name, folder)
    name, _, unnamed_spec = text.rpartition("=")
    if name:
        return replace(_resolve(unnamed_spec), name=name)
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
    raise unknown_name_error("method", text, [*METHODS, *plugin_names()], f"See 'fcuc list methods'. {USERS_CODE_HINT}")


def _as_source(function: Any, text: str) -> Callable[..., Any]:
    """Check that an object can be a method. One whose first parameter is `obs` or `observation` becomes a policy."""
    if not callable(function):
        raise InputError(f"The method '{text}' is a {type(function).__name__}, not a function.")
    first_parameter = next(iter(inspect.signature(function).parameters), None)
    if first_parameter == "hour":
        raise InputError(
            f"The method '{text}' looks like a rule on one hour. Make it a method with fb.formulation(rule)."
        )
    if first_parameter in ("obs", "observation") and not isinstance(function, Policy):
        return Policy(function)
    source: Callable[..., Any] = function
    return source


def load_object(text: str, kind: str) -> tuple[Any, Project]:
    """Return what `module:name` or `path/to/file.py:name` names, and its project. `kind` is its word in messages."""
    project = Project()
    location, _, attribute = text.rpartition(":")
    with _loading(kind, text):
        if location.endswith(".py"):
            module = project.load(Path(location).expanduser().resolve())
        else:
            if str(Path.cwd()) not in sys.path:
                sys.path.insert(0, str(Path.cwd()))
            importlib.invalidate_caches()
            module = importlib.import_module(location)
        if not hasattr(module, attribute):
            names = [name for name, value in vars(module).items() if name[0] != "_" and not inspect.ismodule(value)]
            hint = suggest_name(attribute, names) if names else ""
            raise AttributeError(f"{location} has no '{attribute}'. {hint}".rstrip())
        return getattr(module, attribute), project


@contextlib.contextmanager
def _loading(kind: str, text: str) -> Iterator[None]:
    """Turn any error in importing a user's code into an `InputError`, and note when its modules were imported."""
    try:
        with noting_imports():
            yield
    except (Exception, SystemExit) as error:
        cause = highs_clash_advice(error) or f"{type(error).__name__}: {error}"
        raise InputError(f"Cannot load the {kind} '{text}': {cause}") from None


@contextlib.contextmanager
def name_or_formulation(text: str) -> Iterator[str | RuleMethod]:
    """Give a built-in method's name as it is, or the formulation at `file.py:name` with its project active."""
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
