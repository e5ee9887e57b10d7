"""Tell a library's code from a user's own."""

import json
import site
import sys
import sysconfig
import types
from functools import cache
from importlib.metadata import distributions


def is_installed(module: types.ModuleType) -> bool:
    """True if the module is among Python's own or in site-packages, or has no file."""
    file = getattr(module, "__file__", None)
    return not file or str(file).startswith(_library_folders())


def is_users(module: types.ModuleType, method_package: str) -> bool:
    """True if the module is the user's own. The package that defines their method is, wherever it is installed."""
    package = module.__name__.partition(".")[0]
    if package == "__main__":
        return True
    if package == "fcuc_bench" or (package in sys.stdlib_module_names and is_installed(module)):
        return False
    if getattr(module, "__file__", None) is None:
        # A folder with no __init__.py, or a module that was made in memory.
        return any(not is_installed(part) for part in vars(module).values() if isinstance(part, types.ModuleType))
    return not is_installed(module) or package == method_package or package in _installed_from_source()


@cache
def _library_folders() -> tuple[str, ...]:
    return *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")


@cache
def _installed_from_source() -> set[str]:
    """The top-level packages that were installed from a folder or a repository, as a user's own would be."""
    packages: set[str] = set()
    for distribution in distributions():
        origin = json.loads(distribution.read_text("direct_url.json") or "{}")
        if "dir_info" in origin or "vcs_info" in origin:
            packages.update(file.parts[0].partition(".")[0] for file in distribution.files or ())
    return packages
