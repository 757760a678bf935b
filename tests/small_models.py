"""Small models built by hand, and the compiled densities at chosen points."""

import numpy as np
from scipy import sparse

from sklearn_destor._data.container import Replicates
from sklearn_destor._error_models import ERROR_MODELS
from sklearn_destor._joint.models.joint import ERROR_LAWS, JointModel
from sklearn_destor._joint.models.pilot import make_pilot
from sklearn_destor._kernels import kernels
from sklearn_destor._kernels.packing import from_lanes, pack_replicates, to_lanes
from sklearn_destor._settings import Settings

DENSITIES = [name for name in ERROR_LAWS if not ERROR_MODELS[name].exact_rows]
LIKELIHOODS = [*DENSITIES, "householder"]


def replicates_of(values, counts, weights=None):
    return Replicates(values, counts, weights, np.arange(len(counts)))


def small_model(name, d, *, n=37, weighted=False, bounds=(np.nan, np.nan), seed=0, **settings):
    """A joint model of skewed, correlated data with one to four replicates, in units of 1."""
    rng = np.random.default_rng(seed)
    x = 3 * np.exp(0.3 * rng.standard_normal((n, 1)) + 0.4 * rng.standard_normal((n, d)))
    counts = np.ones(n, dtype=np.intp) if name == "none" else rng.permutation(np.arange(n) % 4 + 1)
    values = np.repeat(x, counts, axis=0) * rng.lognormal(0, 0.25, (counts.sum(), d))
    data = replicates_of(values, counts, rng.uniform(0.2, 3, n) if weighted else None)
    pilot = make_pilot(data, np.ones(d), np.zeros(d), np.tile(np.array(bounds, float), (d, 1)))
    settings = Settings(householder=name == "householder", **settings)
    errors = ERROR_LAWS["rotation" if settings.householder else name].from_pilot(pilot, settings)
    return JointModel(pilot, errors, settings)


def rough_point(model, rng):
    """Parameters with bent splines and uneven weights, and positions as lanes."""
    parameters, positions = model.start(rng)
    moved = parameters + rng.normal(0, 0.15, len(parameters))
    inside = (model.prior.lower + 0.02 < moved) & (moved < model.prior.upper - 0.02)
    return np.where(inside, moved, parameters), positions


def pack(model, draw):
    arrays = {name: np.asarray(array)[None] for name, array in draw.items()}
    return np.hstack([model.population.pack(arrays), model.errors.pack(arrays)])[0]


def repeated(draw, n):
    return {name: np.broadcast_to(array, (n, *np.shape(array))) for name, array in draw.items()}


class Compiled:
    """The kernels at fixed x (n, d) and w (n, m, d). `model` has `population` and `errors`."""

    def __init__(self, model, x, w):
        n, self.m, d = w.shape
        self.n, self.errors, scale = n, model.errors, model.errors.scale
        data = replicates_of(w.reshape(-1, d), np.full(n, self.m))
        blocks = pack_replicates(model.errors.prepare(data, data.labels), data.counts)
        positions = scale.u_to_position(scale.to_u(x))
        self.log_slope = np.sum(scale.log_slope(x) - scale.position_log_slope(positions), axis=1)
        self.log_slope += np.log(scale.unit).sum()
        self.latent = to_lanes(positions)

        def target(likelihood):
            population = model.population.kernel()
            size = population.size + likelihood.size
            weights, blend = to_lanes(np.ones(n), fill=0), np.zeros_like(self.latent)
            flat = np.zeros(size), sparse.csr_array((size, size))
            return kernels.Target(population, likelihood, blocks, weights, blend, *flat)

        self.with_data, self.without = target(model.errors.kernel()), target(kernels.Likelihood())

    def population(self, parameters):
        return self._by_subject(self.without, parameters) + self.log_slope

    def joint(self, parameters):
        jacobian = self.log_slope + self.m * self.errors.log_jacobian
        return self._by_subject(self.with_data, parameters) + jacobian

    def likelihood(self, parameters):
        return self.joint(parameters) - self.population(parameters)

    def _by_subject(self, target, parameters):
        return from_lanes(target.log_posterior(parameters[: target.size], self.latent)[2], self.n)


def sinh_grid(centre, width, low, high, size):
    """Midpoint rule on a box, finest near `centre`: points (size^d, d) and log weights."""
    first, last = np.arcsinh((low - centre) / width), np.arcsinh((high - centre) / width)
    t = first + (np.arange(size)[:, None] + 0.5) / size * (last - first)
    t = np.stack(np.meshgrid(*t.T, indexing="ij"), axis=-1).reshape(-1, len(centre))
    return centre + width * np.sinh(t), np.log(width * np.cosh(t) * (last - first) / size).sum(1)
