"""Settings and fixtures that all tests share."""

import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"

# A shell's background job ignores Ctrl-C, and the commands that the tests start would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The tests read what commands print as UTF-8, whatever the platform's own code page.
os.environ["PYTHONIOENCODING"] = "utf-8"

# Hypothesis mixes in the constants of whichever of our modules are loaded, so a seed would not fix its examples.
providers.is_local_module_file = lambda path: False
settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=1000, derandomize=False)
settings.register_profile(
    "unshrunk", settings.get_profile("quick"), phases=[Phase.explicit, Phase.generate, Phase.target]
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Give each test an empty data folder, so that none sees or changes the user's, and return it."""
    monkeypatch.setenv("FCUC_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture(scope="session")
def shared():
    """Return the folder of third-party reference data, or skip the test if it is missing."""
    if not SHARED.is_dir():
        pytest.skip("needs other people's data in ../shared/data, which is not part of the project")
    return SHARED
