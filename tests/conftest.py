import importlib
import os

import pytest
from hypothesis import HealthCheck, settings

# Seeded and quick. No deadline, since a first call compiles its kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def torch():
    """The `dev` extra lacks it, since it is large. With this variable set, it must be there."""
    is_needed = os.environ.get("OBMPS_TEST_TORCH")
    return importlib.import_module("torch") if is_needed else pytest.importorskip("torch")


def pytest_itemcollected(item):
    if "torch" in getattr(item, "fixturenames", ()):
        item.add_marker("torch")
