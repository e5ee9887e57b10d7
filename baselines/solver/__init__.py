"""The solver of any formulation: the `Problem`, the `Hour` that a rule is written on, and the searches."""
