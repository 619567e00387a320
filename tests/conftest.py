import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SLICOT = "github.com/SLICOT/Benchmark-ModelReduction"
ORIGINS = {
    "iss.mat": SLICOT,
    "heat-cont.mat": SLICOT,
    "CDplayer.mat": SLICOT,
    "AdvecDiff_n300.mat": "github.com/seanr7/h2lqo",
    "DATAUNIF.csv": "nonlinearbenchmark.org (coupled electric drives)",
    "WienerHammerBenchmark.csv": "nonlinearbenchmark.org (Wiener-Hammerstein 2009)",
    "ring_slot_measured.s1p": "the scikit-rf repository",
    "190ghz_tx_measured.S2P": "the scikit-rf repository",
    "vibration_case1.mat": "the Engineering Vibration Toolbox",
}


@pytest.fixture(scope="session")
def outside_file():
    """Give the path of a file that is not ours, or skip and say where to get it."""

    def find(name):
        folder = os.environ.get("LQOID_DATA")
        if not folder or not (Path(folder) / name).is_file():
            pytest.skip(f"put {name}, from {ORIGINS[name]}, in the folder named by LQOID_DATA")
        return Path(folder) / name

    return find
