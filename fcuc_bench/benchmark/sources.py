"""The source files of a user's method. A row is reused on trust only while they are unchanged."""

import hashlib
import time
import types
from collections.abc import Iterable
from pathlib import Path

from fcuc_bench.benchmark.installed import is_users

# The hash of each file, by its path.
Sources = dict[str, str]


def file_hash(path: str) -> str | None:
    """Return a hash of the file's content, or None if it cannot be read."""
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()[:16]
    except OSError:
        return None


def sources_of(modules: Iterable[object], method_package: str) -> Sources:
    """Hash the files of those modules that are the user's own.

    The running script is left out, so that adding `trust=True` to it is no change of the method.
    """
    sources = {}
    for module in modules:
        if not isinstance(module, types.ModuleType):
            continue
        path = vars(module).get("__file__")
        if not path or module.__name__ == "__main__" or not is_users(module, method_package):
            continue
        if content_hash := file_hash(path):
            sources[path] = content_hash
    return sources


def as_imported(sources: Sources, since: float) -> Sources:
    """Mark each file that was edited after the time `since`, as what was imported may not be what it holds."""
    return {
        path: "edited" if since <= Path(path).stat().st_mtime <= time.time() else content_hash
        for path, content_hash in sources.items()
    }
