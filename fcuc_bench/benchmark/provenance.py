"""What a result depends on besides its inputs. A worker must match the client in all of it."""

import hashlib
import importlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

_LINKED = ".baselines", ".envs", ".scenarios"


def source_folders() -> list[Path]:
    return [Path(importlib.import_module(f"fcuc_bench{name}").__path__[0]) for name in ("", *_LINKED)]


@cache
def package_fingerprint() -> str:
    """Changes with any edit to the code, or to shipped data that is no reference, even under one version number."""
    (core, *linked), hasher = source_folders(), hashlib.sha256()
    own = sorted(path for path in core.iterdir() if f".{path.name}" not in (*_LINKED, ".__pycache__"))
    for root in (*own, *linked):
        for path in sorted(root.rglob("*"), key=Path.as_posix) if root.is_dir() else [root]:
            if path.suffix == ".npz":
                hasher.update(path.read_bytes())
            elif path.suffix in (".py", ".json", ".toml") and not path.name.startswith("references-"):
                # A clone on Windows has other line ends, and is the same code.
                hasher.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return hasher.hexdigest()[:16]


def code_stamp() -> dict[str, str]:
    python = ".".join(platform.python_version_tuple()[:2])
    return {"fcuc-bench's code": package_fingerprint(), "ortools": version("ortools"), "Python": python}


def differences(ours: dict[str, str], theirs: dict[str, str]) -> str:
    return "; ".join(
        f"{name} is {theirs[name]} there and {ours[name]} here" for name in theirs if theirs[name] != ours[name]
    )
