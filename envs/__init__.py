"""The Gymnasium environments and their wrappers. Importing `fcuc_bench` registers the ids.

`env` and `vector` are the two interfaces, and `options` has their keywords. Behind both, `episodes` holds the arrays of
`state`, and `transition` plays an hour. `one_island`, `observation` and `actions` say what is seen and done in the
Commit and Dispatch environments, and `fleet` does the same for Fleet-v0. `repair` makes the actions of Dispatch-v1
valid, `secure` lists the secure commitments, and `look_ahead` scores actions without playing them.
"""

import lazy_loader

if __name__ != "fcuc_bench.envs":
    raise ImportError("Import fcuc_bench.envs, not envs, which would make a second copy of each class.")

# The public names are listed in __init__.pyi, and imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
