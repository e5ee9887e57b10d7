"""Tell a library's code from a user's own."""

import contextlib
import hashlib
import json
import site
import sysconfig
import types
from functools import cache
from importlib.metadata import distributions
from typing import NamedTuple


class Packages(NamedTuple):
    """By top-level name. `releases` has a digest of each library's files, as its installer listed them.

    Those `from_source` were installed from a folder or a repository, as a user's own would be.
    """

    releases: dict[str, str]
    from_source: frozenset[str]


@cache
def package_folders() -> tuple[str, ...]:
    return *site.getsitepackages(), site.getusersitepackages()


@cache
def library_folders() -> tuple[str, ...]:
    return *package_folders(), sysconfig.get_path("stdlib")


def is_installed(module: types.ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    return not file or str(file).startswith(library_folders())


@cache
def installed_packages() -> Packages:
    releases: dict[str, str] = {}
    from_source: set[str] = set()
    for found in distributions():
        # Scripts and installers' notes differ between machines that have the same release.
        listed = sorted(
            line
            for line in (found.read_text("RECORD") or "").splitlines()
            if "sha256=" in line and not line.startswith("..") and ".dist-info/" not in line
        )
        names = {top_level_name(line.partition(",")[0]) for line in listed}
        with contextlib.suppress(ValueError):
            if json.loads(found.read_text("direct_url.json") or "{}").keys() & {"dir_info", "vcs_info"}:
                from_source |= names
                continue
        release = hashlib.sha256("\n".join(listed).encode()).hexdigest()[:12]
        for name in names:
            releases[name] = releases.get(name, "") + release
    return Packages(releases, frozenset(from_source))


def top_level_name(path: str) -> str:
    """The package or module to which a path within site-packages belongs."""
    return path.replace("\\", "/").lstrip("/").partition("/")[0].partition(".")[0]
