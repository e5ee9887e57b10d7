"""`stochastic`: least expected cost under the system's model of forecast error, by the hour or as a day's plan."""
