"""Days and models as files for other tools: plain tables, pglib-uc instances and MPS."""
