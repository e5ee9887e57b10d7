"""The trained agents. The networks, `weights` and `shipped` need only NumPy; their training needs PyTorch."""
