"""Choosing the number of components, beside ikpls's fast cross-validation."""

import contextlib
import io

import numpy as np
from harness import report_speed, timed
from ikpls.fast_cross_validation.numpy import PLS as FastPLS

from softsensor import PCR, PLS

rng = np.random.default_rng(0)
causes = rng.normal(size=(100_000, 12))
X = causes @ rng.normal(size=(12, 50)) + 0.3 * rng.normal(size=(100_000, 50))
Y = causes @ rng.normal(size=(12, 2)) + 0.3 * rng.normal(size=(100_000, 2))
folds = np.repeat(np.arange(10), 10_000)


def ikpls():
    def errors(truth, estimates):
        return ((estimates - truth) ** 2).mean(axis=1)

    with contextlib.redirect_stdout(io.StringIO()):
        found = FastPLS(algorithm=2).cross_validate(X, Y, 20, folds, errors, n_jobs=1, verbose=0)
    return np.sqrt(np.mean(list(found.values()), axis=0))


peer, curve = timed(ikpls, 5)
for kind in (PLS, PCR):
    ours, model = timed(lambda kind=kind: kind("cv", scale=True, cv=10, max_components=20).fit(X, Y), 5)
    report_speed(f"{kind.__name__}, 1 to 20 components, 10 folds, 100,000 x 50 x 2", ours, "ikpls", peer, 3)
    if kind is PLS:
        np.testing.assert_allclose(model.validation_curve_, curve, rtol=1e-6)
