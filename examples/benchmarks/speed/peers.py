"""The cases that time other methods. Each runs with its own defaults."""

import warnings
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from sklearn_destor.datasets import make_replicates

from ..common.figures import Figure, at_least
from ..common.inputs import DESIGN, Inputs, SkippedError, fay_weights
from ..study.box_cox import fit_box_cox
from .nhanes import adults_seconds
from .simulated import base_case
from .timing import fit_seconds, ratio, seconds

_XDGMM_COMPONENTS = 5
_KNOWN_SDS = 0.25, 1.0  # uniform between these: like the paper's x / 4, but telling nothing of x


def mixed_model(inputs: Inputs) -> Iterator[Figure]:
    """statsmodels' MixedLM on the logs of iron."""
    eaten = inputs.adults.query("iron_mg > 0")
    data = np.log(eaten["iron_mg"].to_numpy()), np.ones(len(eaten)), eaten["subject"].to_numpy()
    peer = _require("statsmodels.regression.mixed_linear_model").MixedLM
    with threadpool_limits(inputs.n_jobs):
        theirs = seconds(lambda _: peer(*data).fit())
    ours = adults_seconds(inputs, ["iron_mg"])
    yield ratio("Iron: `MixedLM` on the logs ÷ ours", theirs, ours, at_least(1), at_least(5))


def box_cox(inputs: Inputs) -> Iterator[Figure]:
    """The study's Box-Cox fit with 16 BRR refits, for the iron of the adults who have both days."""
    eaten = inputs.adults.query("iron_mg > 0")
    recalls = eaten[eaten.duplicated("subject", keep=False)].sort_values("subject")
    values, people = recalls["iron_mg"].to_numpy().reshape(-1, 2), recalls[::2]
    weights = np.column_stack([people["weight_day1"], fay_weights(people).weights])
    shares, q = (weights / weights.sum(axis=0)).T, np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    with threadpool_limits(inputs.n_jobs):
        theirs = seconds(lambda _: fit_box_cox(values, shares).quantiles(q))
    model, table = inputs.prepare(recalls, ["iron_mg"], "auto", **DESIGN)
    ours = seconds(lambda seed: model.set_params(random_state=seed).fit(table).quantile(q))
    yield ratio("Iron with the design: ours ÷ Box-Cox with BRR", ours, theirs)


def known_errors(inputs: Inputs) -> Iterator[Figure]:
    """astroML's XDGMM on one measurement of the paper's density, given the same covariances."""
    rng = np.random.default_rng(1)
    x = make_replicates(inputs.size(1000), random_state=rng).x
    sds = rng.uniform(*_KNOWN_SDS, x.shape)
    measured, covariances = rng.normal(x, sds), sds[:, :, None] ** 2 * np.eye(x.shape[1])
    theirs = _xdgmm_seconds(inputs, measured, covariances)
    model = inputs.model("additive")
    ours = fit_seconds(model, measured[:, None], error_covariance=covariances[:, None])
    yield ratio("Known errors, one measurement: `XDGMM` ÷ ours", theirs, ours, at_least(10))


def xdgmm(inputs: Inputs) -> Iterator[Figure]:
    """astroML's XDGMM on the base case's subject means, with their pooled error covariance."""
    model, replicates = base_case(inputs)
    (n, m, d), means = replicates.shape, replicates.mean(axis=1)
    residuals = (replicates - means[:, None]).reshape(-1, d)
    pooled = residuals.T @ residuals / (n * m * (m - 1))
    theirs = _xdgmm_seconds(inputs, means, np.tile(pooled, (n, 1, 1)))
    ours = fit_seconds(model, replicates)
    yield ratio("Base case: `XDGMM` ÷ ours", theirs, ours, at_least(6), at_least(15))


def _xdgmm_seconds(inputs: Inputs, points: np.ndarray, covariances: np.ndarray) -> float:
    peer = _require("astroML.density_estimation").XDGMM
    with threadpool_limits(inputs.n_jobs), warnings.catch_warnings():
        # astroML starts from a GaussianMixture that it cuts short on purpose.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return seconds(
            lambda seed: peer(_XDGMM_COMPONENTS, random_state=seed).fit(points, covariances)
        )


def _require(module: str) -> ModuleType:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise SkippedError(f'it needs {error.name}, of the extra "bench"') from None
