"""Plain NumPy versions of the compiled densities, without tables or care for speed.

A `draw` holds the named arrays of one parameter vector. x and w are (n, d), in working units.
"""

from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from sklearn_destor._joint.models.edges import EDGE_SOFTNESS
from sklearn_destor.distributions import householder_rotation

LOG_TWO_PI = np.log(2 * np.pi)


def normal_logpdf(x, mean, variance):
    return -((x - mean) ** 2 / variance + np.log(variance) + LOG_TWO_PI) / 2


def normal_mixture(x, weights, means, sds, low=-np.inf, high=np.inf):
    """Log density and normal score, with every component truncated to [low, high]."""
    t, first, last = (x[..., None] - means) / sds, (low - means) / sds, (high - means) / sds
    weights = weights / (ndtr(last) - ndtr(first))
    density = np.vecdot(weights / sds, np.exp(-(t**2 + LOG_TWO_PI) / 2))
    below = np.vecdot(weights, ndtr(t) - ndtr(first))
    above = np.vecdot(weights, ndtr(-t) - ndtr(-last))
    score = np.sign(above - below) * ndtri(np.maximum(np.minimum(below, above), 1e-300))
    return np.log(np.maximum(density, 1e-300)), score


def copula(scores, correlation):
    quadratic = np.vecdot(scores @ np.linalg.inv(correlation) - scores, scores)
    return -(quadratic + np.log(np.linalg.det(correlation))) / 2


def squeezed(u, edges):
    """The point on the atoms' scale, and the map's slope."""
    slope = 1.0
    for side, edge in zip((-1, 1), edges.T, strict=True):
        acts = np.isfinite(edge)
        t = side * (u - np.where(acts, edge, 0)) / EDGE_SOFTNESS
        r = np.sqrt(t**2 + 4)
        u = u - acts * side * EDGE_SOFTNESS * ((t + r) / 2 - 1 / r)
        slope = slope * (1 - acts * ((1 + t / r) / 2 + t / r**3))
    return u, slope


def population(scale, draw, x):
    """log f(x)."""
    standard = (x - scale.centre) / scale.width
    u = scale.shift + scale.gain * np.arcsinh(standard)
    slope = scale.gain / scale.width / np.sqrt(1 + standard**2)
    sds = np.sqrt(draw["atom_sd"] ** 2 + scale.blur[:, None] ** 2)
    low, high = (squeezed(bound, draw["edge"])[0][:, None] for bound in scale.u_bounds.T)
    v, squeezing = squeezed(u, draw["edge"])
    slope = slope * squeezing
    marginals, scores = normal_mixture(v, draw["weight"], draw["atom_mean"], sds, low, high)
    return np.sum(marginals + np.log(slope), axis=1) + copula(scores, draw["correlation"])


def plane_variances(kappa):
    """W, and the c that it implies."""
    planes = (1 - np.eye(kappa.shape[-1])) / (kappa[..., :, None] + kappa[..., None, :])
    return planes, 1 - planes.sum(axis=-1) / 2


def rotation(x, w, kappa, s2, c=None):
    """One law. In a mixture, `c` is the diagonal of the mixture's E[Q]."""
    d = x.shape[1]
    planes, own = plane_variances(kappa)
    c = own if c is None else c
    rho, norm = np.linalg.norm(c * w, axis=1), np.linalg.norm(x, axis=1)
    u, a = c * w / rho[:, None], x / norm[:, None]
    outer = a[:, :, None] * a[:, None, :]
    covariance = np.eye(d) * (planes @ a[:, :, None] ** 2) + (1 - planes) * outer
    cosine = np.vecdot(u, a)
    h = (1 + cosine) / 2
    t = (u - cosine[:, None] * a) / np.sqrt(h)[:, None]
    quadratic = np.vecdot(t, np.linalg.solve(covariance, t[:, :, None])[:, :, 0])
    direction = -(quadratic + np.linalg.slogdet(covariance)[1] + (d - 1) * LOG_TWO_PI) / 2
    direction += (3 - d) / 2 * np.log(h)
    length = normal_logpdf(np.log(rho / norm), -s2 / 2, s2)
    return direction + length - d * np.log(rho) + np.log(c).sum(axis=-1)


def rotation_mixture(x, w, kappa, s2, share, ratio):
    """Two laws whose variances, of angles and of log length, average to those of kappa and s2."""
    shares, factors = np.array([1 - share, share]), np.array([np.ones(2), ratio])
    laws = [(kappa / angle, s2 * length) for angle, length in factors / (shares @ factors)]
    c = sum(p * plane_variances(law[0])[1] for p, law in zip(shares, laws, strict=True))
    return np.logaddexp(*np.log(shares)[:, None] + [rotation(x, w, *law, c) for law in laws])


def householder(x, w, kappa, s2):
    """The matrix density of one rotation, with Laplace's M(F), times the density of r."""
    _, c = plane_variances(kappa)
    diagonal = np.einsum("nll->nl", householder_rotation(c * w, x))
    first, second = np.triu_indices(x.shape[1], 1)
    log_m = kappa.sum(axis=1) - np.log(kappa[:, first] + kappa[:, second]).sum(axis=1) / 2
    log_r = np.log(np.linalg.norm(c * w, axis=1) / np.linalg.norm(x, axis=1))
    return np.vecdot(kappa, diagonal) - log_m + normal_logpdf(log_r, -s2 / 2, s2) - log_r


def standardised(weights, means, sds):
    """Component means and SDs that give each feature's mixture mean 0 and variance 1."""
    mean = (weights @ means)[:, None]
    sd = np.sqrt((weights @ (means**2 + sds**2))[:, None] - mean**2)
    return (means - mean) / sd, sds / sd


def additive(x, w, s, mixture, correlation, loose_share):
    marginals, scores = normal_mixture((w - x) / s, *mixture)
    ties = np.logaddexp(np.log(loose_share), np.log1p(-loose_share) + copula(scores, correlation))
    return np.sum(marginals - np.log(s), axis=1) + ties


def multiplicative(x, w, s, mixture, correlation, loose_share):
    weights, means, sds = mixture
    mean_factor = np.vecdot(weights, np.exp(s[..., None] * means + (s[..., None] * sds) ** 2 / 2))
    on_log_scale = additive(
        np.log(x / mean_factor), np.log(w), s, mixture, correlation, loose_share
    )
    return on_log_scale - np.log(w).sum(axis=-1)


def curves(errors, draw, x):
    one_draw = {name: array[None] for name, array in draw.items()}
    if errors.name != "rotation":
        return {"s": errors.noise_sd(x, one_draw)[0]}
    return {name: curve[0] for name, curve in errors.curves(x, one_draw).items()}


def likelihood(errors, draw, x, w):
    """log p(w | x), row by row, under the twin of a package error model."""
    if errors.name == "rotation":
        at_x = curves(errors, draw, x)
        u = errors.scale.to_u(x)
        slopes = draw.get("log_scale_slope", 0) * u / (1 + (u / 4) ** 4) ** 0.25
        scales = errors.base_scale * np.exp(draw.get("log_scale", 0) + slopes)
        form = householder if errors.householder else rotation
        if errors.mixed:
            form = partial(rotation_mixture, share=draw["wide_share"], ratio=draw["wide_ratio"])
        return form(x * scales, w * scales, at_x["kappa"], at_x["s2"]) + np.log(scales).sum(axis=1)
    weights = draw["error_weight"]
    mixture = weights, *standardised(weights, errors.shapes[:, 1], errors.shapes[:, 2])
    ties = draw["error_correlation"], draw["loose_share"]
    noise = errors.noise_sd(x, {name: array[None] for name, array in draw.items()})[0]
    if errors.name == "additive":
        return additive(x, w, noise / errors.scale.unit, mixture, *ties)
    return multiplicative(x, w, noise, mixture, *ties)
