# The rotation model, w = r C Q x, in units where feature l is multiplied by its scale.
# Parameters: log(kappa - floor) splines by feature, the log s^2 spline, the coefficients of the log
# scales by feature, and those of widths.pxi if the law is a mixture.
# Symmetric matrices are d by d, and `by_name` is the gradient of the log-likelihood by `name`.

include "directions.pxi"
include "widths.pxi"


@cython.final
cdef class Rotation(Likelihood):
    cdef Tables values  # x
    cdef Tables tables  # scale; kappa
    cdef Tables radial  # log s^2, by the log of the unscaled norm
    cdef Splines kappa_splines, radial_spline, scale_splines
    cdef Widths widths
    cdef bint householder, mixed
    cdef int first_scale, first_width  # among the parameters
    cdef double kappa_floor, radial_start, radial_rate
    # Kept from `evaluate` for `accumulate`.
    cdef Spot* spot  # one per feature, then the radial one
    cdef lanes* by_kappa  # likewise
    cdef lanes* by_scale
    cdef lanes* by_width
    cdef lanes* width_gradient

    def __init__(
        self, x, kappa_basis, kappa_floor, radial_basis, radial_range, scale_basis, mixed, householder
    ):
        """`x` (features, nodes) holds the true values; `radial_range` spans the radial cells."""
        self.d, self.n_nodes = x.shape
        require(
            kappa_basis.shape[::2] == scale_basis.shape[::2] == x.shape and len(radial_basis) == 1,
            "Shapes differ.",
        )
        self.values, self.tables = Tables(self.d, self.n_nodes), Tables(self.d, self.n_nodes)
        self.kappa_splines, self.radial_spline = Splines(kappa_basis), Splines(radial_basis)
        self.scale_splines = Splines(scale_basis)
        self.radial = Tables(1, self.radial_spline.n_nodes)
        self.radial_start = radial_range[0]
        self.radial_rate = self.radial.n_cells / (radial_range[1] - radial_range[0])
        self.kappa_floor, self.mixed, self.householder = kappa_floor, mixed, householder
        self.first_scale = self.kappa_splines.size + self.radial_spline.size
        self.first_width = self.first_scale + self.scale_splines.size
        self.size = self.first_width + N_WIDTH_PARAMETERS * self.mixed
        cdef double[N_WIDTH_PARAMETERS] none_wide = [-INFINITY, 0, 0]
        set_widths(self.d, none_wide, &self.widths)
        cdef int l
        for l in range(self.d):
            memcpy(self.values.nodes(l, 0), self.copy_of(x[l]), self.n_nodes * sizeof(double))
            self.values.interpolate(l, 0)
        self.spot = self.reserve_spots(self.d + 1)
        self.by_kappa = self.reserve_lanes(self.d + 1)
        self.by_scale = self.reserve_lanes(self.d)
        self.by_width = self.reserve_lanes(N_WIDTH_PARAMETERS)
        self.width_gradient = self.reserve_lanes(N_WIDTH_PARAMETERS)

    cdef double update(self, const double* parameters) noexcept nogil:
        cdef int l
        for l in range(self.d):
            self.tabulate(self.scale_splines, l, 0, parameters + self.first_scale, 0)
            self.tabulate(self.kappa_splines, l, 1, parameters, self.kappa_floor)
        self.radial_spline.evaluate(0, parameters + self.kappa_splines.size, self.radial.nodes(0, 0))
        self.radial.interpolate(0, 0)
        if self.mixed:
            set_widths(self.d, parameters + self.first_width, &self.widths)
        return 0

    cdef void tabulate(
        self, Splines splines, int l, int function, const double* coefficients, double floor
    ) noexcept nogil:
        """Fill a table with a floor plus the exponential of a spline."""
        cdef lanes* nodes = <lanes*> self.tables.nodes(l, function)
        cdef int i
        splines.evaluate(l, coefficients, <double*> nodes)
        for i in range(self.n_nodes // LANES):
            nodes[i] = floor + vexp(nodes[i])
        self.tables.interpolate(l, function)

    cdef void evaluate(
        self, const Block* block, const lanes* position, lanes* value, lanes* gradient
    ) noexcept nogil:
        """Each replicate adds its narrow log density, and log(1 + the odds that it is wide)."""
        cdef Direction law
        cdef Widths widths = self.widths
        cdef Squares narrow, wide
        cdef lanes x[MAX_FEATURES]
        cdef lanes x_slope[MAX_FEATURES]
        cdef lanes scale[MAX_FEATURES]
        cdef lanes scale_slope[MAX_FEATURES]
        cdef lanes kappa_slope[MAX_FEATURES]
        cdef lanes stretch[MAX_FEATURES]
        cdef lanes by_log_stretch[MAX_FEATURES]
        cdef lanes u[MAX_FEATURES]
        cdef lanes by_u[MAX_FEATURES]
        cdef lanes zero = splat(0), m = block.counts
        cdef lanes plain_square = splat(1e-200), square = splat(1e-200)
        cdef lanes inverse_norm, log_norm, place, log_variance, variance_slope, variance, precision
        cdef lanes present, inverse, log_length, log_ratio, length, term, along, by_log_length, by_y
        cdef lanes log_odds, odds, chance, by_log_variance
        cdef lanes sum = zero, by_log_norm = zero, volume = splat(1), mixing = splat(1)
        cdef double angle_gap = widths.wide[ANGLE] - widths.narrow[ANGLE]
        cdef double length_gap = widths.wide[LENGTH] - widths.narrow[LENGTH]
        cdef bint householder = self.householder
        cdef int j, l, d = self.d

        for l in range(d):
            locate(position[l], self.tables.n_cells, CELL, &self.spot[l])
            look_up(self.values.cells(l), &self.spot[l], &x[l], &x_slope[l])
            look_up(self.tables.cells(l), &self.spot[l], &scale[l], &scale_slope[l])
            look_up(self.tables.cells(l) + SECOND, &self.spot[l], &law.kappa[l], &kappa_slope[l])
            law.a[l] = x[l] * scale[l]
            plain_square += x[l] * x[l]
            square += law.a[l] * law.a[l]
        inverse_norm = 1 / vsqrt(square)
        log_norm = 0.5 * vlog(square)
        place = (0.5 * vlog(plain_square) - self.radial_start) * self.radial_rate
        locate(place, self.radial.n_cells, CELL, &self.spot[d])
        look_up(self.radial.cells(0), &self.spot[d], &log_variance, &variance_slope)
        variance = vexp(log_variance)
        precision = 1 / variance
        for l in range(d):
            law.a[l] *= inverse_norm
        set_plane_variances(d, &law)
        for l in range(d):
            stretch[l] = law.shrink[l] * scale[l]
            volume *= stretch[l]
            by_log_stretch[l] = zero if householder else m
        if householder:
            householder_begin(d, &law, m, &sum)
        else:
            lambert_begin(d, &law, m, volume, &sum)
        narrow.count = narrow.angle = narrow.length = zero
        wide = narrow
        # Each component's log r has a mean of minus half its variance, so that E r = 1.
        cdef lanes odds_at_x = widths.log_odds - variance * (
            0.125 / widths.wide[LENGTH] - 0.125 / widths.narrow[LENGTH]
        )

        for j in range(block.depth):
            mark_present(block, j, &present)
            square = splat(1e-200)
            for l in range(d):
                u[l] = stretch[l] * block.values[j * d + l]
                square += u[l] * u[l]
            inverse = 1 / vsqrt(square)
            log_length = 0.5 * vlog(square)
            for l in range(d):
                u[l] *= inverse
            log_ratio = log_length - log_norm
            length = log_ratio * log_ratio * precision
            term = -0.5 * log_ratio
            chance = zero  # that the replicate is wide
            if householder:
                law.quadratic = zero
                householder_add(d, &law, u, present, &term, by_u)
            else:
                lambert_measure(d, &law, u, &term)
                if self.mixed:
                    # Logarithms are slow, so one serves a product over many replicates.
                    log_odds = odds_at_x - 0.5 * (angle_gap * law.quadratic + length_gap * length)
                    odds = vexp(-vabs(log_odds))
                    chance = where_less(log_odds, zero, odds, splat(1)) / (1 + odds)
                    term += at_least(log_odds, 0)
                    mixing *= 1 + present * odds
                    if (j + 1) % FACTORS_PER_LOG == 0 or j + 1 == block.depth:
                        sum += vlog(mixing)
                        mixing = splat(1)
                lambert_add(d, &law, u, present, widths.narrow[ANGLE] + angle_gap * chance, by_u)
            add_squares(&narrow, present * (1 - chance), law.quadratic, length)
            add_squares(&wide, present * chance, law.quadratic, length)
            by_log_length = -(widths.narrow[LENGTH] + length_gap * chance) * log_ratio * precision - 0.5
            by_log_norm -= present * by_log_length
            if householder:
                term -= log_ratio
                by_log_length -= 1
                by_log_norm += present
            else:
                term -= d * log_length
                by_log_length -= d
            sum += present * term
            along = by_log_length
            for l in range(d):
                along -= by_u[l] * u[l]
            for l in range(d):
                by_log_stretch[l] += present * u[l] * (by_u[l] + along * u[l])

        if householder:
            householder_end(d, &law, m)
        else:
            lambert_end(d, &law)
        pull_back_plane_variances(d, &law, by_log_stretch)
        pull_back_widths(d, &widths, &narrow, &wide, variance, self.by_width, &by_log_variance)
        sum -= (0.5 * widths.narrow[ANGLE]) * (narrow.angle + wide.angle)
        sum -= (0.5 * widths.narrow[LENGTH]) * (narrow.length + wide.length)
        value[0] += sum + m * (
            widths.log_narrow - LOG_ROOT_TWO_PI - 0.5 * log_variance
            - (0.125 / widths.narrow[LENGTH]) * variance
        )
        self.by_kappa[d] = by_log_variance
        # The radial spline is flat beyond its table.
        variance_slope = where_less(
            vabs(place - 0.5 * self.radial.n_cells), splat(0.5 * self.radial.n_cells),
            by_log_variance * variance_slope * self.radial_rate / plain_square, zero,
        )
        along = by_log_norm
        for l in range(d):
            along -= law.by_a[l] * law.a[l]
        for l in range(d):
            by_y = (law.by_a[l] + along * law.a[l]) * inverse_norm  # y = scale * x
            self.by_scale[l] = by_log_stretch[l] / scale[l] + by_y * x[l]
            self.by_kappa[l] = law.by_kappa[l]
            gradient[l] += (by_y * scale[l] + variance_slope * x[l]) * x_slope[l]
            gradient[l] += self.by_scale[l] * scale_slope[l] + law.by_kappa[l] * kappa_slope[l]

    cdef void clear_gradients(self) noexcept nogil:
        self.tables.clear_gradients()
        self.radial.clear_gradients()
        clear(self.width_gradient, N_WIDTH_PARAMETERS * LANES)

    cdef void accumulate(self, const Block* block, const lanes* weight) noexcept nogil:
        cdef int l, d = self.d
        for l in range(d):
            push_back(
                self.tables.cell_gradient(l) + SECOND, &self.spot[l], weigh(weight[0], self.by_kappa[l])
            )
            push_back(self.tables.cell_gradient(l), &self.spot[l], weigh(weight[0], self.by_scale[l]))
        for l in range(N_WIDTH_PARAMETERS):
            self.width_gradient[l] += weigh(weight[0], self.by_width[l])
        push_back(self.radial.cell_gradient(0), &self.spot[d], weigh(weight[0], self.by_kappa[d]))

    cdef void pull_back(self, double* gradient) noexcept nogil:
        cdef int l
        for l in range(self.d):
            self.pull_back_table(self.scale_splines, l, 0, gradient + self.first_scale, 0)
            self.pull_back_table(self.kappa_splines, l, 1, gradient, self.kappa_floor)
        self.radial_spline.pull_back(0, self.radial.collect(0, 0), gradient + self.kappa_splines.size)
        for l in range(self.size - self.first_width):
            gradient[self.first_width + l] += total(self.width_gradient[l])

    cdef void pull_back_table(
        self, Splines splines, int l, int function, double* gradient, double floor
    ) noexcept nogil:
        """The reverse of `tabulate`."""
        cdef double* adjoint = self.tables.collect(l, function)
        cdef int i
        for i in range(self.n_nodes):
            adjoint[i] *= self.tables.nodes(l, function)[i] - floor
        splines.pull_back(l, adjoint, gradient)
