# A food's zero part, which _margins/model/eating.py defines. The chance of each history of eating
# days is tabulated against the index m, with the person's own effect summed out.

cdef enum:
    INDEX_NODES = 32

cdef double INDEX_REACH = 5.4  # a chance of at most once in 10,000 days
cdef double LOGIT_PER_HABIT = 1.7


@cython.final
cdef class Eating(Workspace):
    cdef Predictor chance, day_chances, log_sigma, never
    cdef Curve curve
    cdef int n_histories, n_days, n_points, n, size
    cdef double sigma, per_cell
    cdef const double[::1] counts  # (histories, days, 2): days without eating, and with
    cdef double* points
    cdef double* weights
    cdef lanes* index
    cdef lanes* logs  # (days, 2, points, vectors), as are their slopes by h and their gradients
    cdef lanes* slopes
    cdef lanes* by_log
    cdef lanes* shares  # (histories, points, vectors): the law of v, given the history and m
    cdef double* cells
    cdef double* by_cells
    cdef Tables table
    # By vector of the density's nodes, for the current pattern.
    cdef Spot* spots
    cdef lanes* steepness
    cdef lanes* history_slope
    cdef lanes* by_index

    def __init__(self, Predictors predictors not None, tables, spline, quadrature):
        histories, (points, weights) = tables.units.histories, quadrature
        n_vectors, n_patterns = len(tables.grid.u) // LANES, len(tables.units.pattern_classes) - 1
        self.n_histories, self.n_days = histories.shape[:2]
        self.chance, self.never = predictors.find("chance", n_patterns), predictors.find("never", n_patterns)
        self.day_chances = predictors.find("day_chance", self.n_days)
        self.log_sigma = predictors.find("log_sigma", 1)
        self.curve = Curve(predictors, "chance_curve", n_vectors, *spline)
        self.spots, self.steepness = self.reserve_spots(n_vectors), self.reserve_lanes(n_vectors)
        self.history_slope, self.by_index = self.reserve_lanes(n_vectors), self.reserve_lanes(n_vectors)
        self.n_points, self.n = len(points), INDEX_NODES // LANES
        self.counts = numbers(histories, 2 * self.n_histories * self.n_days)
        self.points, self.weights = self.copy_of(points), self.copy_of(numbers(weights, len(points)))
        self.table = Tables(1, INDEX_NODES)
        self.per_cell = self.table.n_cells / (2 * INDEX_REACH)
        self.index = <lanes*> self.copy_of(
            (np.arange(INDEX_NODES) - <int> GHOSTS) / self.per_cell - INDEX_REACH
        )
        self.size = self.n_points * self.n
        self.logs = self.reserve_lanes(2 * self.n_days * self.size)
        self.slopes = self.reserve_lanes(2 * self.n_days * self.size)
        self.by_log = self.reserve_lanes(2 * self.n_days * self.size)
        self.shares = self.reserve_lanes(self.n_histories * self.size)
        self.cells = self.reserve(self.n_histories * self.table.row)
        self.by_cells = self.reserve(self.n_histories * self.table.row)

    cdef void start_pattern(self, Density density, Py_ssize_t pattern) noexcept nogil:
        cdef lanes index
        cdef int i
        for i in range(density.n):
            index = self.curve.at(i, density.z[i]) + self.chance.value[pattern]
            locate((index + INDEX_REACH) * self.per_cell, self.table.n_cells, CELL, &self.spots[i])
            self.steepness[i] = where_less(vabs(index), splat(INDEX_REACH), splat(self.per_cell), splat(0))
            self.by_index[i] = splat(0)

    cdef void weigh(self, Density density, Py_ssize_t history, lanes* prior) noexcept nogil:
        """Set `prior` to each node's share of the people, times their chance of this history."""
        cdef lanes value
        cdef int i
        for i in range(density.n):
            look_up(self.cells + history * self.table.row, &self.spots[i], &value, &self.history_slope[i])
            prior[i] = density.p[i] * vexp(at_least(value, -400))

    cdef void pull_back_history(self, Density density, Py_ssize_t history, const lanes* by_log) noexcept nogil:
        cdef int i
        for i in range(density.n):
            push_back(self.by_cells + history * self.table.row, &self.spots[i], by_log[i])
            density.by_log[i] += by_log[i]
            self.by_index[i] += by_log[i] * self.history_slope[i]

    cdef void pull_back_pattern(self, Density density, Py_ssize_t pattern) noexcept nogil:
        cdef lanes by_index, sum = splat(0)
        cdef int i
        for i in range(density.n):
            by_index = self.by_index[i] * self.steepness[i]
            density.by_z[i] += self.curve.pull_back(i, by_index)
            sum += by_index
        self.chance.gradient[pattern] = total(sum)

    cdef void update(self) noexcept nogil:
        cdef const double* day_chances = self.day_chances.value
        cdef Py_ssize_t day, history, kind, k, i, at
        cdef lanes h, odds, peak, sum
        cdef lanes* shares
        cdef double count
        self.sigma = exp(self.log_sigma.value[0])
        cdef double gain = sqrt(1 + self.sigma * self.sigma)
        for kind in range(2 * self.n_days):
            for k in range(self.n_points):
                for i in range(self.n):
                    h = gain * (self.index[i] + day_chances[kind // 2]) + self.sigma * self.points[k]
                    odds = vexp(h * (LOGIT_PER_HABIT * (1 - 2.0 * (kind % 2))))  # against this outcome
                    at = kind * self.size + k * self.n + i
                    self.logs[at] = -vlog(1 + odds)
                    self.slopes[at] = odds / (1 + odds) * (LOGIT_PER_HABIT * (2.0 * (kind % 2) - 1))
        for history in range(self.n_histories):
            shares = self.shares + history * self.size
            clear(shares, self.size * LANES)
            for kind in range(2 * self.n_days):
                count = self.counts[2 * self.n_days * history + kind]
                if count > 0:
                    for at in range(self.size):
                        shares[at] += count * self.logs[kind * self.size + at]
            for i in range(self.n):
                peak, sum = shares[i], splat(0)
                for k in range(self.n_points):
                    peak = larger(peak, shares[k * self.n + i])
                for k in range(self.n_points):
                    at = k * self.n + i
                    shares[at] = vexp(at_least(shares[at] - peak, -200)) * self.weights[k]
                    sum += shares[at]
                (<lanes*> self.table.nodes(0, 0))[i] = peak + vlog(sum)
                sum = 1 / sum
                for k in range(self.n_points):
                    shares[k * self.n + i] = shares[k * self.n + i] * sum
            self.table.interpolate(0, 0)
            memcpy(
                self.cells + history * self.table.row, self.table.cells(0),
                self.table.row * sizeof(double),
            )
        clear(self.by_cells, self.n_histories * self.table.row)

    cdef void pull_back(self) noexcept nogil:
        cdef const double* day_chances = self.day_chances.value
        cdef Py_ssize_t history, kind, k, i, at
        cdef double count, gain = sqrt(1 + self.sigma * self.sigma)
        cdef lanes by_h, day, sigma = splat(0)
        cdef lanes* by_node
        clear(self.by_log, 2 * self.n_days * self.size * LANES)
        for history in range(self.n_histories):
            self.table.clear_gradients()
            memcpy(
                self.table.cell_gradient(0), self.by_cells + history * self.table.row,
                self.table.row * sizeof(double),
            )
            by_node = <lanes*> self.table.collect(0, 0)
            for kind in range(2 * self.n_days):
                count = self.counts[2 * self.n_days * history + kind]
                for k in range(self.n_points if count > 0 else 0):
                    for i in range(self.n):
                        at = k * self.n + i
                        self.by_log[kind * self.size + at] += (
                            count * by_node[i] * self.shares[history * self.size + at]
                        )
        for kind in range(2 * self.n_days):
            day = splat(0)
            for k in range(self.n_points):
                for i in range(self.n):
                    at = kind * self.size + k * self.n + i
                    by_h = self.by_log[at] * self.slopes[at]
                    day += by_h
                    sigma += by_h * (
                        (self.index[i] + day_chances[kind // 2]) * (self.sigma / gain) + self.points[k]
                    )
            self.day_chances.gradient[kind // 2] += gain * total(day)
        self.log_sigma.gradient[0] = self.sigma * total(sigma)
