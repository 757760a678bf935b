"""The two simulation designs of Roy and Sarkar."""

from numbers import Integral

import numpy as np
from scipy.linalg import toeplitz
from sklearn.utils import Bunch, check_scalar, gen_batches

from sklearn_destor._random import RandomStateLike, as_generator
from sklearn_destor._typing import Floats
from sklearn_destor.distributions import CopulaMixture, MatrixVonMisesFisher

_PUBLISHED_MEANS = np.array([[2.0, 2.0, 3.0], [2.0, 3.0, 5.0], [2.0, 2.0, 5.0]])
# Up to here the design's smallest concentration, 10, keeps the expansion of E[Q] valid.
_MAX_ROTATED_FEATURES = 20


def make_replicates(
    n_subjects: int = 1000,
    n_replicates: int = 3,
    n_features: int = 3,
    *,
    error_model: str = "rotation",
    random_state: RandomStateLike = None,
) -> Bunch:
    """Simulate noisy replicates of true vectors from a known density.

    These are the designs of Roy and Sarkar, *Bayesian Semiparametric Multivariate Density
    Deconvolution via Stochastic Rotation of Replicates*. The true vectors x lie in [0, 6] and
    have a Gaussian copula with correlations ``0.7 ** abs(k - l)``. Each marginal mixes three
    truncated normals with SD 0.75 and weights 1/4, 1/2 and 1/4.

    Parameters
    ----------
    n_subjects : int, default=1000
        Number of true vectors.
    n_replicates : int, default=3
        Measurements of each.
    n_features : int, default=3
        Dimension; at most 20 for the rotation design.
    error_model : {"rotation", "additive"}, default="rotation"
        ``"rotation"`` gives ``w = r C Q x``, where Q is matrix von Mises-Fisher with
        concentration ``60 / x``, C is the inverse of E[Q], and r is log-normal with mean 1 and
        log-scale SD ``norm(x) / 150``. ``"additive"`` adds independent normal errors with SD
        ``x / 4``. Both have E[w | x] = x, and both can give negative values.
    random_state : int, Generator or RandomState, optional
        Source of randomness. A seed gives the same x under both error models.

    Returns
    -------
    Bunch
        replicates : ndarray of shape (n_subjects, n_replicates, n_features)
            The measurements.
        x : ndarray of shape (n_subjects, n_features)
            The true vectors.
        distribution : CopulaMixture
            Their law.

    Notes
    -----
    Up to three features take the published component means, in the order (2, 2, 3), (2, 3, 5)
    and (2, 2, 5). With more features, all means are drawn from Uniform(1, 5), so the density
    depends on the seed. The paper draws them from Uniform(1, 10), which puts 4/9 of them beyond
    the support and piles their mass against its upper bound.

    With more than three features, C uses the approximate `MatrixVonMisesFisher.mean`.

    Examples
    --------
    >>> make_replicates(100, 2, random_state=0).replicates.shape
    (100, 2, 3)
    """
    check_scalar(n_subjects, "n_subjects", Integral, min_val=1)
    check_scalar(n_replicates, "n_replicates", Integral, min_val=1)
    check_scalar(n_features, "n_features", Integral, min_val=1)
    if error_model not in ("rotation", "additive"):
        raise ValueError(f"error_model must be 'rotation' or 'additive'; got {error_model!r}.")
    if error_model == "rotation" and n_features > _MAX_ROTATED_FEATURES:
        raise ValueError(
            f"The rotation design has at most {_MAX_ROTATED_FEATURES} features; got "
            f"n_features={n_features}. Use fewer, or error_model='additive'."
        )

    rng = as_generator(random_state)
    distribution = _true_distribution(n_features, rng)
    x = distribution.rvs(n_subjects, random_state=rng)
    measure = _rotate if error_model == "rotation" else _add_noise
    replicates = np.empty((n_subjects, n_replicates, n_features))
    for batch in gen_batches(n_subjects, max(1, 4096 // n_replicates)):
        replicates[batch] = measure(x[batch], n_replicates, rng)
    return Bunch(replicates=replicates, x=x, distribution=distribution)


def _true_distribution(d: int, rng: np.random.Generator) -> CopulaMixture:
    means = _PUBLISHED_MEANS[:d] if d <= 3 else rng.uniform(1, 5, size=(d, 3))
    correlation = toeplitz(0.7 ** np.arange(d))
    return CopulaMixture([0.25, 0.5, 0.25], means, 0.75, correlation=correlation, bounds=(0, 6))


def _rotate(x: Floats, n_replicates: int, rng: np.random.Generator) -> Floats:
    law = MatrixVonMisesFisher(60 / x)
    rotated = np.einsum("jikl,il->ijk", law.rvs(n_replicates, random_state=rng), x)
    shrinkage = np.diagonal(law.mean(), axis1=1, axis2=2)
    log_sd = np.linalg.norm(x, axis=1, keepdims=True) / 150
    stretch = rng.lognormal(-(log_sd**2) / 2, log_sd, size=(len(x), n_replicates))
    return stretch[:, :, None] * rotated / shrinkage[:, None, :]


def _add_noise(x: Floats, n_replicates: int, rng: np.random.Generator) -> Floats:
    return rng.normal(x[:, None], x[:, None] / 4, size=(len(x), n_replicates, x.shape[1]))
