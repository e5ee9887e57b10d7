"""Where islands and days come from: built-in files and climates, the `generator`, users' `imports`, and the registry.

`priority_list` is here too, since it gives every day its initial state.
"""

import lazy_loader

if __name__ != "fcuc_bench.scenarios":
    raise ImportError("Import fcuc_bench.scenarios, not scenarios, which would make a second copy of each class.")

# The public names are listed in __init__.pyi, and imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
