import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def instrument_file():
    """Give the path of an instrument's file that is not ours, or skip and say where to get it."""

    def find(name):
        path = Path(os.environ.get("LQOID_DATA", "")) / "instruments" / name
        if not os.environ.get("LQOID_DATA") or not path.is_file():
            origin = {".lvm": "lvm_read", ".uff": "pyuff"}.get(path.suffix, "impedance.py")
            pytest.skip(f"put {name}, from the {origin} repository, in LQOID_DATA/instruments")
        return path

    return find
