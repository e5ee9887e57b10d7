"""The built-in methods, and the searches that solve them and any formulation of a user's."""

if __name__ != "fcuc_bench.baselines":
    raise ImportError("Import fcuc_bench.baselines, not baselines, which would make a second copy of each class.")
