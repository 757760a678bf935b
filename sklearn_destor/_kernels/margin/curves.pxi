# The functions that several parts of a margin's model are built from.

cdef double LEAST_LOG_MASS = -100  # keeps products with the errors' table clear of subnormal numbers
cdef double WIDEST_ANGLE = 5  # a normal score of 74
cdef double NEAR_LOG = 1e-3  # for a smaller power * g, a series is more precise than a difference

ctypedef struct Score:
    lanes z, angle, cosine, inverse_root


cdef inline void sinh_arcsinh(lanes e, lanes skew, double tail, Score* score) noexcept nogil:
    """The normal score z = sinh(tail asinh(e) - skew) of Jones and Pewsey's law, and its parts."""
    cdef lanes root = vsqrt(1 + e * e), size = vlog(vabs(e) + root)
    score.angle = where_less(e, splat(0), -size, size)
    cdef lanes up = vexp(at_most(at_least(tail * score.angle - skew, -WIDEST_ANGLE), WIDEST_ANGLE))
    cdef lanes both = 1 / (up * root), down = both * root
    score.z, score.cosine, score.inverse_root = 0.5 * (up - down), 0.5 * (up + down), both * up


cdef inline lanes bell(const Score* score, double least_log) noexcept nogil:
    """The derivative of the normal cdf of z by tail asinh(e) - skew, times the root of 2 pi."""
    return vexp(at_least(-0.5 * score.z * score.z, least_log)) * score.cosine


cdef inline lanes normal_mass(lanes lower, lanes upper) noexcept nogil:
    """In the upper tail the difference is taken between complements, which don't cancel."""
    cdef lanes unused, sign = where_less(splat(0), lower, splat(-1), splat(1))
    return at_least(sign * (normal_cdf(sign * upper, &unused) - normal_cdf(sign * lower, &unused)), 0)


cdef inline double box_cox(double g, double power, double* by_power) noexcept nogil:
    """(w^power - 1) / power at g = log w."""
    cdef double a = min(power * g, 100.0), rise
    if -NEAR_LOG < a < NEAR_LOG:
        by_power[0] = g * g * (0.5 + a * (1. / 3 + a * (1. / 8 + a / 30)))
        return g * (1 + a * (0.5 + a * (1. / 6 + a / 24)))
    rise = expm1(a)
    by_power[0] = (a * (rise + 1) - rise) / (power * power)
    return rise / power


cdef inline void box_cox_nodes(
    const lanes* g, int n, double power, lanes* values, lanes* by_power
) noexcept nogil:
    """As `box_cox`, for vectors."""
    cdef lanes a, rise, size
    cdef double inverse = 1 / power if power else 0
    cdef int i
    for i in range(n):
        a = at_most(power * g[i], 100)
        rise, size = vexp(a) - 1, vabs(a)
        values[i] = where_less(
            size, splat(NEAR_LOG), g[i] * (1 + a * (0.5 + a * (1. / 6 + a * (1. / 24)))), rise * inverse
        )
        by_power[i] = where_less(
            size, splat(NEAR_LOG), g[i] * g[i] * (0.5 + a * (1. / 3 + a * (1. / 8 + a * (1. / 30)))),
            (a * (rise + 1) - rise) * (inverse * inverse),
        )


@cython.final
cdef class Curve(Workspace):
    """A cubic spline in z / sqrt(1 + (z / reach)^2). Its predictor holds each cell's cubic."""

    cdef Predictor cubics
    cdef int n_cells
    cdef double reach
    cdef Spot* spots
    cdef lanes* slopes

    def __init__(self, Predictors predictors not None, name, int n, int n_cells, double reach):
        self.cubics, self.n_cells, self.reach = predictors.find(name, 4 * n_cells), n_cells, reach
        self.spots, self.slopes = self.reserve_spots(n), self.reserve_lanes(n)

    cdef inline lanes at(self, int i, lanes z) noexcept nogil:
        """The values at vector i of the nodes, which are remembered for `pull_back`."""
        cdef double per_cell = self.n_cells / (2 * self.reach)
        cdef lanes value, slope, squeeze = 1 / vsqrt(1 + z * z * (1 / (self.reach * self.reach)))
        locate((z * squeeze + self.reach) * per_cell, self.n_cells, 4, &self.spots[i])
        look_up(self.cubics.value, &self.spots[i], &value, &slope)
        self.slopes[i] = slope * squeeze * squeeze * squeeze * per_cell
        return value

    cdef inline lanes pull_back(self, int i, lanes by_value) noexcept nogil:
        """Returns the gradient by z."""
        push_back(self.cubics.gradient, &self.spots[i], by_value)
        return by_value * self.slopes[i]
