# Mixture weights with a Dirichlet prior, from non-negative coordinates y.
#
# A weight is proportional to base * g, with g = y^p and p = max(2, 1 / concentration). The
# power cancels the prior's pole at 0. At concentration 1/2 it also makes the data's curvature
# in y the same for large and small weights, which suits a fixed metric. The sum of g is free,
# and gets a log-normal prior that leaves g / sum(g) exactly Dirichlet.

cdef double SUM_PRECISION = 100


@cython.final
cdef class Simplex(Workspace):
    """One vector of weights per feature."""

    cdef int n_components, size
    cdef double concentration, power
    cdef double* base
    cdef double* weights
    cdef double* log_slope  # d log g / dy
    cdef double* prior_gradient

    def __init__(self, int n_features, base, double concentration):
        self.n_components = len(base)
        self.size = n_features * self.n_components
        self.concentration = concentration
        self.power = max(2, 1 / concentration)
        self.base = self.copy_of(base)
        self.weights = self.reserve(self.size)
        self.log_slope = self.reserve(self.size)
        self.prior_gradient = self.reserve(self.size)

    cdef double update(self, const double* coordinates) noexcept nogil:
        """Set the weights; return the log prior of the coordinates."""
        cdef double p = self.power, alpha = self.concentration
        cdef double y, log_y, plain_sum, weighted_sum, pull, log_prior = 0
        cdef int row, k, i, n = self.n_components
        for row in range(self.size // n):
            plain_sum = weighted_sum = 0
            for k in range(n):
                i = row * n + k
                y = max(coordinates[i], 1e-12)
                log_y = log(y)
                self.weights[i] = exp(max(p * log_y, -180))
                self.log_slope[i] = p / y
                log_prior += max(2 * alpha - 1, 0) * log_y
                self.prior_gradient[i] = max(2 * alpha - 1, 0) / y
                plain_sum += self.weights[i]
                weighted_sum += self.base[k] * self.weights[i]
            log_prior -= log(plain_sum) * (n * alpha + SUM_PRECISION * log(plain_sum) / 2)
            pull = (n * alpha + SUM_PRECISION * log(plain_sum)) / plain_sum
            for k in range(n):
                i = row * n + k
                self.prior_gradient[i] -= pull * self.weights[i] * self.log_slope[i]
                self.weights[i] *= self.base[k] / weighted_sum
        return log_prior

    cdef void pull_back(self, int feature, const double* adjoint, double* gradient) noexcept nogil:
        """Add the gradient for one feature's coordinates, given that for its weights."""
        cdef int k, i, n = self.n_components
        cdef double mean = dot(adjoint, self.weights + feature * n, n)
        for k in range(n):
            i = feature * n + k
            gradient[i] += (adjoint[k] - mean) * self.weights[i] * self.log_slope[i]
            gradient[i] += self.prior_gradient[i]
