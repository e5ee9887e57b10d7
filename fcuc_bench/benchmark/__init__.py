"""Run methods over a suite, keep what they did, and rank them.

`run` plans `jobs`, has `executors` do each `task` in a `worker` process, keeps rows in a `folder`, and makes the
`leaderboard`. `survey` and `shipping` get a user's method to the worker as it is, with the modules of its own
`projects`. `resuming` says which earlier rows are reused, and `sources` hashes the files that it checks.
"""
