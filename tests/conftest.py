from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public plant data, which is kept beside the checkout because of its licences."""
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the public plant data in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    # The matrices are small, so BLAS threads only fight the other test workers for the cores.
    with threadpool_limits(1):
        yield
