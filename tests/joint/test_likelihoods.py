import numpy as np
import pytest
import twins
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from small_models import (
    DENSITIES,
    LIKELIHOODS,
    Compiled,
    pack,
    repeated,
    rough_point,
    sinh_grid,
    small_model,
)

from sklearn_destor._joint.models.rotation import kappa_floor
from sklearn_destor._kernels.packing import from_lanes
from sklearn_destor.distributions import MatrixVonMisesFisher

# x, kappa, s², w, log p(w | x)
REFERENCES = [
    ([2, 3, 4], [30, 20, 15], 0.01, [2.4, 2.6, 4.3], -2.152993),
    ([0.5, 3, 5], [120, 20, 12], 0.04, [-0.2, 3.9, 4.1], -3.908418),
    ([2, 3, 4], [7.5, 5, 3.75], 0.16, [4, 2, 6], -6.429554),
    ([1, 2, 3, 4, 5], [60, 30, 20, 15, 12], 0.01, [1.5, 1.4, 3.3, 4.8, 4.1], -5.622585),
]
# The kernels interpolate tables. This is what that may cost in a replicate's log density.
TABLE_ERROR = 5e-3


def constant_rotation(kappa, s2, wide_share=1e-12):
    """A rotation model in the data's own units, with flat splines."""
    model = small_model("rotation", len(kappa), bounds=(0, 12), scale_free=False)
    draw = model.unpack(model.start(np.random.default_rng(0))[0])
    draw["log_kappa_spline"][:] = np.log(np.asarray(kappa) - kappa_floor(len(kappa)))[:, None]
    draw["log_s2_spline"][:] = np.log(s2)
    return model, draw | {"wide_share": np.array(wide_share), "wide_ratio": np.array([3.0, 6.0])}


def rough_case(name, d, **options):
    """A model, a parameter vector, its named arrays and some plausible x."""
    model = small_model(name, d, **options)
    parameters, positions = rough_point(model, np.random.default_rng(d))
    x = model.scale.to_x(model.scale.position_to_u(from_lanes(positions, model.n_subjects)))
    return model, parameters, model.unpack(parameters), x


@pytest.mark.parametrize(("x", "kappa", "s2", "w", "expected"), REFERENCES)
def test_rotation_reference_values(x, kappa, s2, w, expected):
    x, w = np.array([x], float), np.array([w], float)
    assert_allclose(twins.rotation(x, w, np.array([kappa]), s2), expected, rtol=0, atol=1e-6)
    model, draw = constant_rotation(kappa, s2)
    compiled = Compiled(model, x, w[None]).likelihood(pack(model, draw))
    assert_allclose(compiled, expected, rtol=0, atol=1e-4)  # x is read from a table


@pytest.mark.parametrize("d", [1, 2, 3, 5, 20])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihood_matches_twin(name, d):
    model, parameters, draw, x = rough_case(name, d)
    x = np.repeat(x, 10, axis=0)
    w = model.errors.simulate(x, repeated(draw, len(x)), np.random.default_rng(0))
    compiled = Compiled(model, x, w[:, None]).likelihood(parameters)
    expected = twins.likelihood(model.errors, draw, x, w)
    assert_allclose(compiled, expected, rtol=0, atol=TABLE_ERROR * np.sqrt(d))


@pytest.mark.parametrize(("share", "ratio"), [(0.4, [2, 9]), (0.1, [8, 1]), (1e-8, [4, 4])])
def test_mixture_of_rotations_matches_twin_over_many_replicates(share, ratio):
    """The kernel takes one logarithm for hundreds of replicates."""
    model, _, draw, x = rough_case("rotation", 3)
    draw |= {"wide_share": np.array(share), "wide_ratio": np.array(ratio, float)}
    x, m = x[:4], 2500
    rows = np.repeat(x, m, axis=0)
    w = model.errors.simulate(rows, repeated(draw, len(rows)), np.random.default_rng(0))
    compiled = Compiled(model, x, w.reshape(4, m, 3)).likelihood(pack(model, draw))
    expected = twins.likelihood(model.errors, draw, rows, w).reshape(4, m)
    assert_allclose(compiled / m, expected.mean(axis=1), rtol=0, atol=TABLE_ERROR / 10)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_noise_sd_is_that_of_the_mixture_of_rotations(d):
    model, _, draw, _ = rough_case("rotation", d)
    draw |= {"wide_share": np.array(0.15), "wide_ratio": np.array([2.5, 6.0])}
    x = np.array([2.5, 4.0, 3.0])[:d]
    w, mass = quadrature_over_w(model, pack(model, draw), x)
    sd = model.errors.noise_sd(x[None], repeated(draw, 1))[0, 0]
    assert_allclose(sd, np.sqrt(mass @ (w - mass @ w) ** 2), rtol=3e-3)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_unequal_counts_add_up_each_subjects_own_replicates(name):
    model, parameters, _, x = rough_case(name, 3)
    data, compiled = model.pilot.data, Compiled(model, x, x[:, None])
    target = model.target(np.zeros_like(compiled.latent))
    joint = from_lanes(target.log_posterior(parameters, compiled.latent)[2], len(x))
    joint += compiled.log_slope + data.counts * model.errors.log_jacobian
    rows = Compiled(model, x[data.owners], data.values[:, None]).likelihood(parameters)
    assert_allclose(joint, compiled.population(parameters) + np.bincount(data.owners, rows))


@pytest.mark.parametrize("d", [1, 2, 3, 10])
@pytest.mark.parametrize(
    "options",
    [{}, {"bounds": (1, 8)}, {"bounds": (-1e4, 1e4), "concentration": 0.2}, {"n_components": 1}],
    ids=str,
)
def test_population_matches_twin(options, d):
    model, parameters, draw, x = rough_case("additive", d, **options)
    compiled = Compiled(model, x, x[:, None]).population(parameters)
    assert_allclose(compiled, twins.population(model.scale, draw, x), rtol=0, atol=TABLE_ERROR)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_pack_keeps_the_densities(name):
    model, parameters, draw, x = rough_case(name, 4, bounds=(1, 8), concentration=0.3)
    compiled = Compiled(model, x, 1.1 * x[::-1, None])
    assert_allclose(compiled.joint(pack(model, draw)), compiled.joint(parameters), rtol=1e-9)


def quadrature_over_w(model, parameters, x):
    """Points w, and the probability that the compiled likelihood gives to each."""
    d, size = len(x), {1: 2000, 2: 300, 3: 64}[len(x)]
    if model.errors.name == "multiplicative" or (model.errors.name == "rotation" and d == 1):
        log_w, log_weights = sinh_grid(np.log(x), 0.3, np.log(x) - 9, np.log(x) + 9, size)
        w, log_weights = np.exp(log_w), log_weights + log_w.sum(axis=1)
    else:
        w, log_weights = sinh_grid(x, 1.0, x - 30, x + 30, size)
    compiled = Compiled(model, np.broadcast_to(x, w.shape), w[:, None])
    return w, np.exp(compiled.likelihood(parameters) + log_weights)


def shape_probes(w, x):
    """Bounded functions that feel location, spread, skew, tails and dependence."""
    t = np.tanh((w - x) / x * 2)
    first, second = np.triu_indices(len(x))
    pairs = t[:, first] * t[:, second]
    return np.hstack([t, t**3, pairs, pairs**2, pairs * t[:, first]])


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("name", DENSITIES)
def test_likelihood_is_the_density_of_the_simulated_replicates(name, d):
    model, _, draw, _ = rough_case(name, d)
    if "loose_share" in draw:
        draw["loose_share"] = np.array(0.3)
        draw["error_correlation"] = 0.6 + 0.4 * np.eye(d)
    if "wide_share" in draw:
        draw["wide_share"], draw["wide_ratio"] = np.array(0.25), np.array([2.5, 5.0])
    x, n = np.array([2.5, 4.0, 3.0])[:d], 20_000
    w, mass = quadrature_over_w(model, pack(model, draw), x)
    assert mass.sum() == pytest.approx(1, abs=3e-4)
    if name != "rotation" or d == 1:
        assert_allclose(mass @ w, x, rtol=3e-4)

    simulated = model.errors.simulate(
        np.tile(x, (n, 1)), repeated(draw, n), np.random.default_rng(1)
    )
    probes = np.hstack([simulated, shape_probes(simulated, x)])
    gaps = probes.mean(axis=0) - mass @ np.hstack([w, shape_probes(w, x)])
    assert np.max(np.abs(gaps) / probes.std(axis=0)) * np.sqrt(n) < 4.5


@pytest.mark.parametrize(
    ("kappa", "wide_share"),
    [([6, 6, 6], 1e-12), ([100, 3, 3], 1e-12), ([30, 4], 0.1), ([30, 20, 15], 0.3), ([9] * 3, 0.2)],
    ids=str,
)
def test_mean_of_the_rotation_likelihood(kappa, wide_share):
    """Directions are symmetric about a, so E[w | x] = x (a' diag(c) a) / c.

    That is x itself when the c are equal: for equal kappas, and always for d = 2. Wide
    replicates do not change it.
    """
    x = np.array([2.0, 3.0, 4.0])[: len(kappa)]
    model, draw = constant_rotation(kappa, 0.04, wide_share)
    w, mass = quadrature_over_w(model, pack(model, draw), x)
    _, c = twins.plane_variances(np.array(kappa))
    assert_allclose(mass @ w, x * (c @ x**2 / (x @ x)) / c, rtol=1e-3)


@pytest.mark.parametrize(
    ("d", "n_rotations"),
    [(2, 150_000), (3, 100_000), pytest.param(5, 60_000, marks=pytest.mark.slow),
     pytest.param(10, 30_000, marks=pytest.mark.slow)],
)  # fmt: skip
def test_kappa_is_recovered_from_exact_rotations(d, n_rotations):
    rng, kappa, s2 = np.random.default_rng(d), 60 / np.linspace(2, 4, d), 0.01
    law = MatrixVonMisesFisher(kappa)
    rotations = law.rvs(n_rotations, random_state=rng)
    # Each rotation turns d vectors, which between them show all of its angles.
    x = rng.uniform(0.2, 2, (n_rotations, d, d)) + 4 * np.eye(d)
    stretch = rng.lognormal(-s2 / 2, np.sqrt(s2), (n_rotations, d, 1))
    w = stretch * (x @ rotations.transpose(0, 2, 1)) / np.diag(law.mean())
    model, draw = constant_rotation(kappa, s2)
    compiled = Compiled(model, x.reshape(-1, d), w.reshape(-1, 1, d))

    origin, splines = pack(model, draw), draw["log_kappa_spline"]
    lifts = [pack(model, draw | {"log_kappa_spline": splines + e[:, None]}) for e in np.eye(d)]
    lifts = np.array(lifts) - origin

    def loss(levels):
        value, gradient, *_ = compiled.with_data.log_posterior(
            origin + levels @ lifts, compiled.latent
        )
        return -value / n_rotations, -lifts @ gradient / n_rotations

    best = minimize(loss, np.full(d, 0.4), jac=True, method="BFGS", options={"gtol": 1e-5}).x
    fitted = twins.curves(model.errors, model.unpack(origin + best @ lifts), x[0])["kappa"][0]
    if d == 2:  # only the sum enters the law
        assert_allclose(fitted.sum(), kappa.sum(), rtol=0.03)
        return
    assert_allclose(np.exp(np.log(fitted / kappa).mean()), 1, rtol=0.03)
    # One kappa alone is less certain. Its Monte Carlo error is that of angles with variances W.
    squares = twins.plane_variances(kappa)[0] ** 2
    information = n_rotations / 2 * (squares + np.diag(squares.sum(axis=1)))
    error = np.sqrt(np.diag(np.linalg.inv(information)))
    assert np.all(np.abs(fitted - kappa) < 0.03 * kappa + 3 * error), fitted / kappa
