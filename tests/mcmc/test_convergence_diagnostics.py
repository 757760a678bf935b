"""The vectorised diagnostics against ArviZ's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sklearn_destor._mcmc import diagnostics
from sklearn_destor._mcmc.diagnostics import effective_sizes, monte_carlo_errors, rhats

OURS = {"ess": effective_sizes, "rhat": rhats, "mcse": monte_carlo_errors}


def awkward_draws(n_chains, n_draws):
    """Antithetic to sticky chains: plain, tied, heavy-tailed, apart, and of unequal spread."""
    rng = np.random.default_rng(n_draws)
    plain = np.stack(
        [
            lfilter([1], [1, -lag_one], rng.normal(size=(n_chains, n_draws)))
            for lag_one in (-0.9, -0.4, 0, 0.5, 0.9, 0.999)
        ],
        axis=-1,
    )
    chain = np.arange(n_chains)[:, None, None]
    variants = plain, (3 * plain).round(), plain**3, plain + 3 * chain, plain * (1 + chain)
    return np.concatenate(variants, axis=-1)


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("shape", [(4, 300), (2, 8), (3, 11), (2, 13), (1, 64), (4, 51)])
def test_values_are_those_of_arviz(name, shape, monkeypatch):
    array_stats = pytest.importorskip("arviz_stats.base").array_stats
    draws = awkward_draws(*shape)
    monkeypatch.setattr(diagnostics, "_CHUNK_VALUES", 4 * np.prod(shape))  # the last one is short
    chains = draws.reshape(2, -1, draws.shape[2]) if (name, shape[0]) == ("rhat", 1) else draws
    expected = getattr(array_stats, name)(np.moveaxis(chains, -1, 0))
    assert_allclose(OURS[name](draws), expected, rtol=1e-10)
    assert_array_equal(draws, awkward_draws(*shape))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_draws", [8, 14, 50, 301])
def test_stuck_and_broken_quantities_never_pass(n_draws):
    draws = awkward_draws(4, n_draws)[..., :3]
    draws[..., 0], draws[1, n_draws // 2, 1] = 0.1, np.nan
    for function, expected in zip(OURS.values(), ([0, 0], [np.inf] * 2, [0, np.inf]), strict=True):
        assert_array_equal(function(draws)[:2], expected)
        assert_allclose(function(draws)[2:], function(draws[..., 2:]))


def test_too_few_draws_never_pass():
    draws = awkward_draws(4, 7)[..., :1]
    assert [function(draws).item() for function in OURS.values()] == [0, np.inf, np.inf]


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_do_not_matter(unit):
    draws = awkward_draws(4, 100)[..., :6]
    assert_allclose(effective_sizes(unit * draws), effective_sizes(draws))
    assert_allclose(monte_carlo_errors(unit * draws), unit * monte_carlo_errors(draws))
