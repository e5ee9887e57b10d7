"""`stochastic`: least expected cost under the system's model of forecast error.

`hourly` is the policy, and `day_plans` makes plans for the two-stage track. Both choose a small fleet's units with
`cost_to_go`, and any fleet's outputs with `set_points`.
"""
