"""The chains on a target that is known."""

import numpy as np
import pytest
from margin_cases import Case, finish, ignore, make_table, model_of, sample_of

from sklearn_destor._margins.fit.chains import run_chains
from sklearn_destor._margins.fit.coordinates import Coordinates
from sklearn_destor._margins.kernels import kernels
from sklearn_destor._settings import Schedule


@pytest.mark.parametrize(
    ("funnel", "stretch", "n_warmup"), [(0, 3, 0), (1, 1, 40)], ids=["rejections", "not normal"]
)
def test_without_data_the_chains_give_the_prior(funnel, stretch, n_warmup):
    """A metric that is too wide makes steps fail, and centred coordinates make a funnel."""
    table, roles = make_table(Case("additive", n=6), np.random.default_rng(0))
    sample = sample_of(table, **roles)
    model = model_of(sample, "additive")
    prior, rng = model.prior, np.random.default_rng(0)
    n, size = len(prior.blocks), len(prior.blocks) + len(prior.scale_mean)
    scale_sd, is_scaled = np.full(size - n, 0.8), prior.blocks < size - n
    information = funnel * is_scaled * np.exp(-2 * prior.scale_mean[0])
    coordinates = Coordinates(
        prior.blocks, prior.scale_mean, scale_sd, information, 0 * information,
        rng.normal(0, 0.1, n) * ~is_scaled, np.diag(rng.uniform(0.5, 2, n)), (0, 0),
    )  # fmt: skip
    draws = finish(
        run_chains(
            lambda: kernels.MarginTarget(model.likelihood(0 * sample.weights), coordinates),
            np.append(np.zeros(n), prior.scale_mean),
            stretch * np.eye(size),
            lambda y: y[:, :1],
            Schedule(n_chains=24, n_warmup=n_warmup, max_iter=500, target_ess=None),
            np.random.SeedSequence(0),
            ignore,
        )
    )
    y = draws.y[:, draws.y.shape[1] // 5 :]
    log_taus = y[..., n:]
    scores = coordinates.to_theta(y) * np.sqrt(prior.precisions(log_taus))
    taus = (log_taus - prior.scale_mean) / scale_sd
    for part in scores[..., is_scaled], scores[..., ~is_scaled], taus:
        for errors in part, part**2 - 1:
            by_chain = errors.mean(axis=(1, 2))
            assert abs(by_chain.mean()) < 4.5 * by_chain.std(ddof=1) / np.sqrt(len(by_chain))
            assert by_chain.std() < 1  # or the check above could not fail
