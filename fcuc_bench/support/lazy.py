"""Put off heavy imports until what needs them is used."""

import importlib
import sys
from collections.abc import Callable, Sequence
from typing import Any


def lazy_exports(package: str, **names_by_module: Sequence[str]) -> Callable[[str], Any]:
    """A module-level `__getattr__`. In a keyword, a double underscore stands for a dot."""
    homes = {name: module.replace("__", ".") for module, names in names_by_module.items() for name in names}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        value = getattr(importlib.import_module(f"{package}.{homes[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return find
