# The density of people over the nodes, for one pattern of covariates. A node lies at the position
# t, and z = (t - level) / spread. A subclass gives t and the density of z.
# _margins/model/densities.py has the same densities in NumPy.

cdef class Density(Workspace):
    cdef int n  # counts vectors of nodes
    cdef double inverse_spread
    cdef lanes* t
    cdef lanes* z
    cdef lanes* p
    cdef lanes* by_log  # the gradient by the log of a node's mass before it was normalised
    cdef lanes* by_z

    def __init__(self, t):
        require(len(t) > 0 and len(t) % NODE_BLOCK == 0, "A grid needs a multiple of 16 nodes.")
        self.n, self.t = len(t) // LANES, <lanes*> self.copy_of(t)
        self.z, self.p = self.reserve_lanes(self.n), self.reserve_lanes(self.n)
        self.by_log, self.by_z = self.reserve_lanes(self.n), self.reserve_lanes(self.n)

    cdef void update(self) noexcept nogil:
        """Read the predictors that all patterns share."""

    cdef void fill(self) noexcept nogil:
        """Set `p` to positive masses at `z`, which need not add up to 1."""

    cdef void pull_back_shape(self) noexcept nogil:
        """Turn `by_log` into gradients by the predictors, and add that by z to `by_z`."""

    cdef void evaluate(self, double level, double log_spread) noexcept nogil:
        cdef lanes sum = splat(0)
        cdef int i
        self.inverse_spread = exp(-log_spread)
        for i in range(self.n):
            self.z[i] = (self.t[i] - level) * self.inverse_spread
        self.fill()
        for i in range(self.n):
            sum += self.p[i]
        cdef double scale = 1 / total(sum)
        for i in range(self.n):
            self.p[i] = self.p[i] * scale

    cdef void pull_back(self, double* by_level, double* by_log_spread) noexcept nogil:
        """For the pattern just evaluated. The caller has put the gradient by log p in `by_log`,
        and that of anything else that reads z in `by_z`."""
        cdef lanes sum = splat(0), level = splat(0), spread = splat(0)
        cdef int i
        for i in range(self.n):
            sum += self.by_log[i]
        cdef double mass = total(sum)
        for i in range(self.n):
            self.by_log[i] -= mass * self.p[i]
        self.pull_back_shape()
        for i in range(self.n):
            level += self.by_z[i]
            spread += self.by_z[i] * self.z[i]
        by_level[0] = -total(level) * self.inverse_spread
        by_log_spread[0] = -total(spread)


@cython.final
cdef class SplineDensity(Density):
    """log f(z) = -(sqrt(1 + k y^2) - 1) / k + shape(z), where y = (z - centre) / width."""

    cdef Predictor base
    cdef Curve shape
    cdef double flattening, precision
    cdef lanes* log_widths
    cdef lanes* base_slope  # by y

    def __init__(self, Predictors predictors not None, u, log_widths, spline, double flattening):
        Density.__init__(self, u)
        self.base, self.flattening = predictors.find("base", 2), flattening
        self.shape = Curve(predictors, "shape", self.n, *spline)
        self.log_widths = <lanes*> self.copy_of(numbers(log_widths, len(u)))
        self.base_slope = self.reserve_lanes(self.n)

    cdef void update(self) noexcept nogil:
        self.precision = exp(-self.base.value[1])

    cdef void fill(self) noexcept nogil:
        cdef lanes y, root, peaks = splat(-1e300)
        cdef int i
        for i in range(self.n):
            y = (self.z[i] - self.base.value[0]) * self.precision
            root = vsqrt(1 + self.flattening * y * y)
            self.base_slope[i] = -y / root
            self.p[i] = self.shape.at(i, self.z[i]) + (1 - root) * (1 / self.flattening)
            self.p[i] += self.log_widths[i]
            peaks = larger(peaks, self.p[i])
        cdef double peak = largest(peaks)
        for i in range(self.n):
            self.p[i] = vexp(at_least(self.p[i] - peak, LEAST_LOG_MASS))

    cdef void pull_back_shape(self) noexcept nogil:
        cdef lanes by_y, centre = splat(0), width = splat(0)
        cdef int i
        for i in range(self.n):
            by_y = self.by_log[i] * self.base_slope[i] * self.precision
            self.by_z[i] += self.shape.pull_back(i, self.by_log[i]) + by_y
            centre += by_y
            width += by_y * (self.z[i] - self.base.value[0])
        self.base.gradient[0] -= total(centre)
        self.base.gradient[1] -= total(width)


@cython.final
cdef class BoxCoxDensity(Density):
    """t is the Box-Cox transformation of exp(g), and z follows a sinh-arcsinh law."""

    cdef Predictor power, skew, log_tail
    cdef double tail
    cdef lanes* g
    cdef lanes* log_widths  # in g
    cdef lanes* widths  # in t
    cdef lanes* t_by_power
    cdef Score* scores

    def __init__(self, Predictors predictors not None, g, log_widths):
        Density.__init__(self, g)
        self.power = predictors.find("power", 1)
        self.skew, self.log_tail = predictors.find("skew_between", 1), predictors.find("tail_between", 1)
        self.g = <lanes*> self.copy_of(g)
        self.log_widths = <lanes*> self.copy_of(numbers(log_widths, len(g)))
        self.widths, self.t_by_power = self.reserve_lanes(self.n), self.reserve_lanes(self.n)
        self.scores = <Score*> self.reserve(self.n * sizeof(Score) // sizeof(double))

    cdef void update(self) noexcept nogil:
        cdef int i
        self.tail = exp(-self.log_tail.value[0])
        box_cox_nodes(self.g, self.n, self.power.value[0], self.t, self.t_by_power)
        for i in range(self.n):
            self.widths[i] = vexp(at_most(self.log_widths[i] + self.power.value[0] * self.g[i], 100))

    cdef void fill(self) noexcept nogil:
        cdef Score* score
        cdef int i
        for i in range(self.n):
            score = &self.scores[i]
            sinh_arcsinh(self.z[i], splat(self.skew.value[0]), self.tail, score)
            self.p[i] = bell(score, LEAST_LOG_MASS) * score.inverse_root * self.widths[i]

    cdef void pull_back_shape(self) noexcept nogil:
        cdef lanes by_angle, skew = splat(0), tail = splat(0), power = splat(0)
        cdef Score* score
        cdef int i
        for i in range(self.n):
            score = &self.scores[i]
            by_angle = self.by_log[i] * score.z * (1 / score.cosine - score.cosine)
            self.by_z[i] += score.inverse_root * (
                by_angle * self.tail - self.by_log[i] * self.z[i] * score.inverse_root
            )
            skew += by_angle
            tail += by_angle * score.angle
            power += self.by_log[i] * self.g[i] + self.by_z[i] * self.inverse_spread * self.t_by_power[i]
        self.skew.gradient[0] -= total(skew)
        self.log_tail.gradient[0] -= total(tail) * self.tail
        self.power.gradient[0] += total(power)
