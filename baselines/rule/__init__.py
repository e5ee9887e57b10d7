"""A formulation's rule: the `Hour` on which it is written, and its rows as arrays."""
