"""The trained agents. The networks and `weights` need only NumPy; the recipes, actors and `train` need PyTorch."""
