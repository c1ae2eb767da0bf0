"""The usual soft-sensor methods, given the same results as ours at the same times.

Each is fitted again as results arrive, and has a bias update. Its settings and the gain of that update
are chosen on the last third of the training half, in time order.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import Ridge

GAINS = (0.0, 0.1, 0.3, 0.6, 1.0)
# The Gaussian process and locally weighted PLS keep the latest results only, as they must in service.
GAUSSIAN_WINDOW, LOCAL_WINDOW = 400, 1000


def static(Z):
    return Z


def lagged(Z):
    return np.hstack([Z[np.maximum(np.arange(len(Z)) - lag, 0)] for lag in (0, 1, 2, 4, 8, 12, 16, 24)])


def averaged(Z):
    averages = [pd.DataFrame(Z).ewm(alpha=1 - np.exp(-1 / time), adjust=False).mean() for time in (2, 6, 18)]
    return np.hstack([Z, *averages])


def weighted_pls(F, y, weights, components):
    """Return the function that PLS with these sample weights gives (Kim, Kano, Nakagawa and Hasebe, 2011)."""
    weights = weights / weights.sum()
    centre, level = weights @ F, weights @ y
    root = np.sqrt(weights)
    F, y = (F - centre) * root[:, None], (y - level) * root
    rotations, loadings, gains = [], [], np.zeros(F.shape[1])
    for _ in range(min(components, F.shape[1])):
        direction = y @ F
        rotation = direction - sum(r * (p @ direction) for r, p in zip(rotations, loadings, strict=True))
        score = F @ rotation
        size = score @ score
        if size < 1e-20:
            break
        rotations.append(rotation)
        loadings.append(score @ F / size)
        gains += rotation * (score @ y / size)
        y = y - score * (score @ y / size)
    return lambda rows: (rows - centre) @ gains + level


def recursive_pls(F, y, components, forgetting):
    return weighted_pls(F, y, forgetting ** np.arange(len(y))[::-1], components)


def local_pls(F, y, components, locality):
    F, y = F[-LOCAL_WINDOW:], y[-LOCAL_WINDOW:]

    def one(row):
        distances = np.linalg.norm(F - row, axis=1)
        weights = np.exp((distances.min() - distances) / (locality * distances.std()))
        return weighted_pls(F, y, weights, components)(row)

    return lambda rows: np.array([one(row) for row in rows])


def ridge(F, y, alpha):
    return Ridge(alpha).fit(F, y).predict


def boosting(F, y, leaves):
    import lightgbm

    settings = {"num_leaves": leaves, "learning_rate": 0.05, "min_data_in_leaf": 5, "feature_fraction": 0.5}
    settings |= {"max_bin": 63, "num_threads": 1, "verbose": -1, "seed": 0}
    return partial(lightgbm.train(settings, lightgbm.Dataset(F, y), 150).predict, num_threads=1)


def gaussian_process(F, y, tuned):
    """``tuned`` keeps the kernel of the first fit, since a search after each result would take minutes."""
    F, y = F[-GAUSSIAN_WINDOW:], y[-GAUSSIAN_WINDOW:]
    if tuned:
        return GaussianProcessRegressor(tuned[0], optimizer=None, normalize_y=True).fit(F, y).predict
    scale = np.sqrt(F.shape[1])
    # A length for each input where the samples can support that.
    lengths = np.full(F.shape[1], 2 * scale) if F.shape[1] <= min(len(y) / 6, 40) else 2 * scale
    linear = kernels.ConstantKernel(0.1 / scale**2) * kernels.DotProduct(1.0, "fixed")
    kernel = 0.5 * kernels.Matern(lengths, (0.3, 1e3), nu=1.5) + linear + kernels.WhiteKernel(0.1)
    spread = slice(None, None, len(y) // 250 + 1)
    tuned.append(GaussianProcessRegressor(kernel, normalize_y=True).fit(F[spread], y[spread]).kernel_)
    return gaussian_process(F, y, tuned)


# For each: the inputs and settings to choose from, and the most refits in one period.
RIVALS = {
    "ridge": (ridge, list(product([static, lagged], [0.1, 1.0, 10.0, 100.0, 1000.0])), 50),
    "lightgbm": (boosting, list(product([static, lagged], [4, 15])), 6),
    "recursive-pls": (
        recursive_pls,
        list(product([static, averaged], [2, 4, 8, 12], [0.97, 0.99, 1.0])),
        10_000,
    ),
    "local-pls": (local_pls, list(product([static, averaged], [2, 4, 8], [0.5, 1.5])), 10_000),
    "sklearn-gp": (gaussian_process, [(static,), (averaged,)], 40),
}


def _replay(fit, F, sampled, late, rows, refits):
    """Return the estimates on ``rows``, each from a fit to results that had arrived by then."""
    drawn = np.flatnonzero(np.isfinite(sampled))
    known = np.searchsorted(drawn + late, rows, side="right")
    step = (known[-1] - known[0]) // refits + 1
    known = known[0] + (known - known[0]) // step * step
    estimates = np.full(len(F), np.nan)
    for count in np.unique(known):
        these = rows[known == count]
        estimates[these] = fit(F[drawn[:count]], sampled[drawn[:count]])(F[these])
    return estimates


def _with_bias(estimates, sampled, late, gain):
    errors, bias = sampled - estimates, np.full(len(sampled) + late, np.nan)
    level = bias[0] = 0.0
    for row in np.flatnonzero(np.isfinite(errors)):
        level = bias[row + late] = level + gain * (errors[row] - level)
    return estimates + pd.Series(bias).ffill().to_numpy()[: len(sampled)]


def run_rival(name, X, sampled, late):
    """Return a rival's estimates on the second half of the rows."""
    method, grid, refits = RIVALS[name]
    half = len(X) // 2
    X = pd.DataFrame(X).ffill().fillna(pd.DataFrame(X[:half]).mean()).to_numpy()
    Z = (X - X[:half].mean(axis=0)) / np.where(X[:half].std(axis=0) > 0, X[:half].std(axis=0), np.inf)

    def estimates(choice, rows):
        inputs, *settings = choice
        settings += [[]] if method is gaussian_process else []
        return _replay(lambda F, y: method(F, y, *settings), inputs(Z), sampled, late, rows, refits)

    drawn = np.flatnonzero(np.isfinite(sampled[: half - late]))
    validation = drawn[2 * len(drawn) // 3 :]
    trials = [(choice, estimates(choice, validation)) for choice in grid]
    errors = {
        (choice, gain): np.mean((_with_bias(found, sampled, late, gain) - sampled)[validation] ** 2)
        for (choice, found), gain in product(trials, GAINS)
    }
    choice, gain = min(errors, key=errors.get)
    return _with_bias(estimates(choice, np.arange(half, len(X))), sampled, late, gain)[half:]
