import pytest

from d0recoil.paper import Setup, Size
from d0recoil.recoil import LibraryBinning


@pytest.fixture(scope="session")
def setup():
    return Setup(binning=LibraryBinning(pt_width=1, angles=32, recoil_width=1))


@pytest.fixture(scope="session")
def tiny():
    return Size(
        samples=5,
        w_events=4_000_000,
        batches=2,
        batch_events=60_000,
        response_events=100_000,
        pool_events=1000,
        minimum_bias_events=300,
        groups=4,
        closure_w=40_000,
        closure_z=10_000,
        precise_w=None,
    )
