import inspect
import os
import sys
from pathlib import Path

import pytest
from sklearn.utils import estimator_checks
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "agg")

# scikit-learn before 1.8 lacks this keyword; there pytest's own xfail_strict setting does its work.
_parametrize = estimator_checks.parametrize_with_checks
if "xfail_strict" not in inspect.signature(_parametrize).parameters:
    estimator_checks.parametrize_with_checks = lambda *args, xfail_strict, **kw: _parametrize(*args, **kw)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public plant data, which is kept outside the checkout because of its licences."""
    folder = os.environ.get("SOFTSENSOR_DATA")
    if not folder:
        pytest.skip("set SOFTSENSOR_DATA to a folder of public plant data; see docs/reference/public-data.md")
    # Once the folder is named, no test on it may skip: a missing file fails.
    assert Path(folder).is_dir(), f"SOFTSENSOR_DATA names {folder}, which is no folder"
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    # The matrices are small, so BLAS threads only fight the other test workers for the cores.
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
