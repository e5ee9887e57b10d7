"""Retune an island's relays on its schedules: `fcuc relays`."""
