"""Commands for maintainers. Run one from the checkout's root, as in: python -m tools.checks.mutate"""
