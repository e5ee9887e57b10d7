"""A hash of a method's code and data that is the same in every process, so that a run can resume."""

import functools
import hashlib
import inspect
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

_MAX_DEPTH = 40
_PLAIN = type(None), bool, int, float, complex, str, bytes, Path, np.generic


def fingerprint(value: Any) -> tuple[str, list[types.ModuleType]]:
    """The hash, and the user's own modules that the value draws on."""
    modules: dict[str, types.ModuleType] = {}
    hasher = hashlib.sha256()
    for part in _parts(value, modules, {}, 0):
        hasher.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
    return hasher.hexdigest()[:16], list(modules.values())


@cache
def package_fingerprint() -> str:
    """Changes with any edit to the code or data that decides a result, even under one version number."""
    import fcuc_bench.baselines
    import fcuc_bench.envs

    core, hasher = Path(fcuc_bench.__file__).parent, hashlib.sha256()
    others = [core / "kernels", core / "estimation"]
    others += map(Path, [*fcuc_bench.envs.__path__, *fcuc_bench.baselines.__path__])
    files = [path for folder in others for pattern in ("*.py", "*.npz") for path in sorted(folder.rglob(pattern))]
    for path in (*sorted(core.glob("*.py")), *files):
        hasher.update(path.read_bytes())
    return hasher.hexdigest()[:16]


def _is_users(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return True
    installed = *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")
    file = getattr(module, "__file__", None)
    return bool(file) and not str(file).startswith(installed) and module.__name__.split(".")[0] != "fcuc_bench"


def _parts(value: Any, modules: dict[str, types.ModuleType], seen: dict[int, Any], depth: int) -> Iterator[str | bytes]:
    def of(*children: Any) -> Iterator[str | bytes]:
        for child in children:
            yield from _parts(child, modules, seen, depth + 1)

    yield type(value).__qualname__
    if isinstance(value, _PLAIN):
        yield repr(value)
        return
    if id(value) in seen or depth > _MAX_DEPTH:
        return
    seen[id(value)] = value
    if isinstance(value, types.ModuleType):
        yield from _module_parts(value, modules, of)
    elif isinstance(value, types.CodeType):
        yield from of(value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, types.FunctionType):
        yield from of(value.__qualname__, home := sys.modules.get(value.__module__))
        yield from of([cell.cell_contents for cell in value.__closure__ or () if "empty" not in repr(cell)])
        if _is_users(home):
            used = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
            yield from of(value.__code__, value.__defaults__, value.__kwdefaults__, used)
    elif isinstance(value, types.MethodType):
        yield from of(value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from of(value.func, value.args, value.keywords)
    elif isinstance(value, type):
        yield from of(value.__qualname__, home := sys.modules.get(value.__module__))
        yield from of([member for member in vars(value).values() if inspect.isfunction(member) and _is_users(home)])
    elif isinstance(value, dict):
        yield from of(*value, *value.values())
    elif isinstance(value, set | frozenset):
        yield from of(*sorted(value, key=repr))
    elif isinstance(value, list | tuple):
        yield from of(*value)
    elif hasattr(value, "content_hash"):
        yield from of(value.content_hash)
    elif hasattr(value, "__array__"):
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        yield from of(array.shape, array.tolist() if array.dtype == object else array.tobytes())
    else:
        yield from of(type(value), getattr(value, "__dict__", None) or _pickled(value))


def _module_parts(module: types.ModuleType, modules: dict[str, types.ModuleType], of: Any) -> Iterator[str | bytes]:
    """A library counts by its version. A user's module counts by its file, and those of its own imports."""
    if not _is_users(module):
        yield f"{module.__name__} {getattr(sys.modules.get(module.__name__.split('.')[0]), '__version__', '')}"
    elif module.__name__ != "__main__" and (path := Path(module.__file__ or "")).is_file():
        modules[module.__name__], source = module, path.read_bytes()
        yield source
        # Imports inside functions leave no trace in the module, so look for their files beside it.
        for name in _names(compile(source, path, "exec")) if path.suffix == ".py" else ():
            if name.isidentifier() and (sibling := path.with_name(f"{name}.py")).is_file():
                yield sibling.read_bytes()
        homes = (member if inspect.ismodule(member) else inspect.getmodule(member) for member in vars(module).values())
        yield from of(*(home for home in homes if home and _is_users(home)))


def _names(code: types.CodeType) -> list[str]:
    inner = (name for const in code.co_consts if isinstance(const, types.CodeType) for name in _names(const))
    return [*code.co_names, *inner]


def _pickled(value: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:
        return b""
