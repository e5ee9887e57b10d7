"""A file for each formulation, headed by its source. The catalogue names the functions that run each one."""
