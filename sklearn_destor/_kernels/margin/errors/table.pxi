# The table P[row, node, layer]: the density, or the probability, of each distinct cell for the
# people at a node. A layer holds the people of one variability v.

cdef double TABLE_FLOOR = 1e-60  # four such factors and a probability stay normal numbers


cdef class ErrorTable(Workspace):
    """This class holds the rows' fixed table, as for known errors. A family with parameters
    overrides `fill` and `pull_back`.

    Within a row's band of nodes, vector i of layer k is at offsets[row] + i * n_layers + k.
    """

    cdef int n, n_rows, n_layers, n_days
    cdef Py_ssize_t n_entries
    cdef const double[::1] lower, upper, layers, day_shares
    cdef const Py_ssize_t[::1] days, first, last, offsets
    cdef lanes* values
    cdef lanes* by_log  # the gradient by the logs of the values

    def __init__(self, tables, day_shares):
        rows, self.n_layers = tables.rows, len(tables.layers.points)
        self.n, self.n_rows = len(tables.grid.u) // LANES, len(rows.lower)
        self.layers, self.n_days = numbers(tables.layers.points, self.n_layers), len(day_shares)
        self.lower, self.upper = numbers(rows.lower, self.n_rows), numbers(rows.upper, self.n_rows)
        self.day_shares = numbers(day_shares, self.n_days)
        self.days = indices(rows.days, self.n_rows, self.n_days - 1)
        self.first = indices(rows.first // LANES, self.n_rows, self.n)
        self.last = indices(rows.last // LANES, self.n_rows, self.n)
        lengths = np.subtract(self.last, self.first) * self.n_layers
        require(np.all(lengths > 0), "A row's band is empty.")
        self.n_entries = lengths.sum()
        self.offsets = np.cumsum(lengths) - lengths - np.multiply(self.first, self.n_layers)
        # A last row of ones stands in for an absent cell.
        values = np.ones((self.n_entries + self.n * self.n_layers, LANES))
        if rows.table is not None:
            fixed = np.reshape(numbers(rows.table, self.n_entries // self.n_layers * LANES), (-1, LANES))
            values[: self.n_entries] = fixed.repeat(self.n_layers, axis=0) + TABLE_FLOOR
        self.values, self.by_log = <lanes*> self.copy_of(values), self.reserve_lanes(len(values))

    cdef void fill(self) noexcept nogil:
        """Set `values` from the predictors."""

    cdef void pull_back(self) noexcept nogil:
        """Add the gradients by the predictors, given `by_log`."""


@cython.final
cdef class DayEffects(Workspace):
    """Each kind of day's shift of g, such that x is the mean over the reference days."""

    cdef Predictor levels
    cdef bint is_log
    cdef const double[::1] shares
    cdef double* shifts
    cdef double* by_shift

    def __init__(self, Predictors predictors not None, shares, bint is_log):
        self.levels, self.is_log = predictors.find("day_level", len(shares)), is_log
        self.shares = numbers(shares, len(shares))
        self.shifts, self.by_shift = self.reserve(len(shares)), self.reserve(len(shares))

    cdef void update(self) noexcept nogil:
        cdef const double* levels = self.levels.value
        cdef double mean = 0
        cdef int i
        for i in range(self.shares.shape[0]):
            mean += self.shares[i] * (exp(levels[i]) if self.is_log else levels[i])
        for i in range(self.shares.shape[0]):
            self.shifts[i], self.by_shift[i] = levels[i] - (log(mean) if self.is_log else mean), 0

    cdef inline void add_gradient(self, Py_ssize_t day, double by_shift) noexcept nogil:
        self.by_shift[day] += by_shift

    cdef void pull_back(self) noexcept nogil:
        cdef double sum = 0
        cdef int i
        for i in range(self.shares.shape[0]):
            sum += self.by_shift[i]
        for i in range(self.shares.shape[0]):
            self.levels.gradient[i] += self.by_shift[i] - sum * self.shares[i] * (
                exp(self.shifts[i]) if self.is_log else 1
            )
