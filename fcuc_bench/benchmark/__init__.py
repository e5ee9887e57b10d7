"""Run methods over a suite, keep what they did, and rank them.

`run` is the entry point. It checks the `options`, among them a `sweep`, finds each `method`, and plans the `jobs`.
`workers` perform each job's `attempt`, and a `folder` keeps the rows of results. `leaderboard` ranks them, `boards`
shows the ranking, and `comparison` tests one pair. `user_code` and `shipping` identify a user's method, and get it to
a worker as it is in memory.
"""
