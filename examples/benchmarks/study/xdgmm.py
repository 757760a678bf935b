"""astroML's XDGMM, with its loop over subjects replaced by array operations.

The start, the stopping rule and the EM iterates are astroML's. Only the time differs.
"""

import numpy as np
from astroML.density_estimation import XDGMM
from scipy.special import softmax

from .designs import Floats


class BatchedXDGMM(XDGMM):
    mu: Floats
    V: Floats
    alpha: Floats

    def logprob_a(self, X: Floats, Xerr: Floats) -> Floats:
        return self._condition(X, Xerr)[0].T

    def _EMstep(self, X: Floats, Xerr: Floats) -> None:
        log_joint, precision, pull = self._condition(X, Xerr)
        responsibility = softmax(log_joint, axis=0)
        self.alpha = responsibility.mean(axis=1)
        share = responsibility / responsibility.sum(axis=1, keepdims=True)
        # Given its component, a subject's x has mean mu + V pull and variance V - V precision V.
        mean_pull = np.einsum("kn,ikn->ki", share, pull)
        centred = pull.transpose(1, 0, 2) - mean_pull[:, :, None]
        excess = (centred * share[:, None]) @ centred.mT
        excess -= np.einsum("kn,ijkn->kij", share, precision)
        self.mu = self.mu + np.einsum("kij,kj->ki", self.V, mean_pull)
        covariance = self.V + self.V @ excess @ self.V
        self.V = (covariance + covariance.mT) / 2

    def _condition(self, X: Floats, Xerr: Floats) -> tuple[Floats, Floats, Floats]:
        """Log joint (K, n), total precision (d, d, K, n), and precision @ residual (d, K, n)."""
        total = np.add(
            self.V.transpose(1, 2, 0)[..., None], Xerr.transpose(1, 2, 0)[:, :, None], order="C"
        )
        precision, log_determinant = _invert_in_place(total)
        residual = np.subtract(X.T[:, None], self.mu.T[..., None], order="C")
        pull = np.einsum("ijkn,jkn->ikn", precision, residual)
        deviance = np.sum(pull * residual, axis=0) + log_determinant + len(X.T) * np.log(2 * np.pi)
        return np.log(self.alpha)[:, None] - deviance / 2, precision, pull


def _invert_in_place(matrices: Floats) -> tuple[Floats, Floats]:
    """Inverses and log determinants of positive definite (d, d, ...) matrices, by Gauss-Jordan.

    Unlike `numpy.linalg.inv`, this does not pay for one LAPACK call per tiny matrix.
    """
    log_determinant = np.zeros(matrices.shape[2:])
    for k in range(len(matrices)):
        column = matrices[:, k].copy()
        log_determinant += np.log(column[k])
        matrices[:, k] = 0
        matrices[k, k] = 1
        matrices[k] /= column[k]
        for row in range(len(matrices)):
            if row != k:
                matrices[row] -= column[row] * matrices[k]
    return matrices, log_determinant
