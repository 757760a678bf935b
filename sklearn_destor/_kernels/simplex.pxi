# Mixture weights with a Dirichlet prior, from non-negative coordinates y.
#
# A weight is proportional to base * g, with g = y^p / (y + knee)^(p - 1) and
# p = max(1, 1 / concentration). Above the knee g is nearly y, and a mixture's likelihood is
# nearly Gaussian in its weights. Below it the power cancels the prior's pole at 0. The sum
# of g is free, and gets a log-normal prior that leaves g / sum(g) exactly Dirichlet.

cdef double SUM_PRECISION = 100


@cython.final
cdef class Simplex(Workspace):
    """One vector of weights per feature."""

    cdef int n_components, size
    cdef double concentration, power, knee
    cdef double* base
    cdef double* weights
    cdef double* log_slope  # d log g / dy
    cdef double* prior_gradient

    def __init__(self, int n_features, base, double concentration, double knee):
        self.n_components = len(base)
        self.size = n_features * self.n_components
        self.concentration = concentration
        self.power = max(1, 1 / concentration)
        self.knee = knee
        self.base = self.copy_of(base)
        self.weights = self.reserve(self.size)
        self.log_slope = self.reserve(self.size)
        self.prior_gradient = self.reserve(self.size)

    cdef double update(self, const double* coordinates) noexcept nogil:
        """Set the weights; return the log prior of the coordinates."""
        cdef double p = self.power, knee = self.knee, alpha = self.concentration
        cdef double at_zero = alpha * p - 1, at_knee = alpha * (p - 1) + 1
        cdef double y, log_y, log_shifted, plain_sum, weighted_sum, pull, log_prior = 0
        cdef int row, k, i, n = self.n_components
        for row in range(self.size // n):
            plain_sum = weighted_sum = 0
            for k in range(n):
                i = row * n + k
                y = max(coordinates[i], 1e-12)
                log_y = log(y)
                log_shifted = log(y + knee)
                self.weights[i] = exp(max(p * log_y - (p - 1) * log_shifted, -200))
                self.log_slope[i] = p / y - (p - 1) / (y + knee)
                log_prior += at_zero * log_y - at_knee * log_shifted + log(y + p * knee)
                self.prior_gradient[i] = at_zero / y - at_knee / (y + knee) + 1 / (y + p * knee)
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
