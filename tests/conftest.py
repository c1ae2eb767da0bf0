import inspect
from pathlib import Path

import pytest
from sklearn.utils import estimator_checks
from threadpoolctl import threadpool_limits

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# scikit-learn before 1.8 lacks this keyword; there pytest's own xfail_strict setting does its work.
_parametrize = estimator_checks.parametrize_with_checks
if "xfail_strict" not in inspect.signature(_parametrize).parameters:
    estimator_checks.parametrize_with_checks = lambda *args, xfail_strict, **kw: _parametrize(*args, **kw)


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
