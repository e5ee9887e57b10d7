"""The two tracks. Their results are never ranked together."""

DAY_AHEAD, HOURLY = "day-ahead", "hourly"
TITLES = {DAY_AHEAD: "day-ahead, with known data", HOURLY: "hour by hour, under forecast error"}
SEEDS = {DAY_AHEAD: (0,), HOURLY: (0, 1, 2)}
DEFAULT_METHODS = {DAY_AHEAD: ("standard", "tobit", "tobit-certified", "oracle"), HOURLY: ("priority-list", "mpc")}
