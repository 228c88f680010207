import os
from pathlib import Path

import pytest

# The tests try the machine code, and linalg/test_tiers.py holds the interpreter to it.
os.environ.setdefault("STREAM_ADJUST_KERNELS", "compiled")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# These files, and the rest of tests/kafka, each get a process with its own brokers.
BROKER_GROUPS = {"test_faults.py": "cluster", "test_exactly_once.py": "kills"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give each file to one process. Kafka's tests mostly wait, so they start beside the others."""
    items.sort(key=lambda item: item.path.parent.name != "kafka")
    for item in items:
        group = f"{item.path.parent.name}.{item.path.stem}"
        if item.path.parent.name == "kafka":
            group = BROKER_GROUPS.get(item.path.name, "broker")
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other people's surveys, which is not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the outside surveys in ../shared/data are absent")
    return SHARED_DATA
