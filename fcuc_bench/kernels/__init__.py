"""Compiled physics and cost rules. Nothing here checks its input; the modules that call it do."""
