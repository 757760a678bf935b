# The population's share in each cell of x, under many draws, mixed over covariate patterns.
# Arguments by draw have it on their first axis, and those by pattern on their second. The
# result is (draws, 1, cells), or (draws, patterns, cells) with the patterns kept `apart`.


cdef int check_draws(Predictors predictors, draws, by_pattern) except -1:
    return require(
        draws.shape[1] == predictors.size
        and all([array.shape[:2] == (len(draws), by_pattern[0].shape[1]) for array in by_pattern]),
        "The draws do not match.",
    )


cdef inline void spread_evenly(
    const double* masses, const double* edges, int n_nodes, double* out, int n_cells
) noexcept nogil:
    """Add each mass to the cells of width 1 that lie between its two rising edges."""
    cdef double high = min(edges[0], n_cells - 1e-9) if edges[0] > 0 else 0, low, height
    cdef int node, cell
    for node in range(n_nodes):
        low, cell = high, <int> high
        high = min(edges[node + 1], n_cells - 1e-9) if edges[node + 1] > low else low
        if high <= cell + 1:
            out[cell] += masses[node]
            continue
        height = masses[node] / (high - low)
        while high > cell + 1:
            out[cell] += height * (cell + 1 - low)
            cell += 1
            low = cell
        out[cell] += height * (high - low)


def daily_masses(
    Predictors predictors not None, Density density not None, draws, levels, log_spreads, shares,
    bint apart, const double[:, :, ::1] edges,
):
    """`shares` is by draw, pattern and layer. `edges` (draws, layers, nodes + 1) places the edges
    of the density's nodes among as many cells of x."""
    check_draws(predictors, draws, [levels, log_spreads, shares])
    cdef const double[:, ::1] parameters = draws, level = levels, log_spread = log_spreads
    cdef const double[:, :, ::1] share = shares
    cdef Py_ssize_t draw, pattern, k, n_layers = share.shape[2], n = density.n * LANES
    require(
        edges.shape[0] == len(draws) and edges.shape[1] == n_layers and edges.shape[2] == n + 1,
        "The draws do not match.",
    )
    masses = np.zeros((len(draws), level.shape[1] if apart else 1, n))
    cdef double[:, :, ::1] out = masses
    cdef double[:, ::1] mixed = np.zeros((n_layers, n))
    with nogil:
        for draw in range(level.shape[0]):
            predictors.update(&parameters[draw, 0])
            density.update()
            for pattern in range(level.shape[1]):
                density.evaluate(level[draw, pattern], log_spread[draw, pattern])
                for k in range(n_layers):
                    add_scaled(&mixed[k, 0], share[draw, pattern, k], <double*> density.p, n)
                    if apart or pattern == level.shape[1] - 1:
                        spread_evenly(&mixed[k, 0], &edges[draw, k, 0], n, &out[draw, pattern * apart, 0], n)
                        clear(&mixed[k, 0], n)
    return masses


def episodic_masses(
    Predictors predictors not None, Density density not None, draws, levels, log_spreads, shares,
    bint apart, const double[:, ::1] amounts, spline, chances, const double[:, ::1] log_frequencies,
    const double[:, ::1] steps, weights, double negligible, int n_cells,
):
    """The law of log x = log amount + log frequency, among those who eat, in cells of width 1.

    `amounts` holds the log amount at the edges of the density's nodes, and `weights` the law of
    the frequency's own effect, on even points. At index m and point k, the log frequency is read
    from its table at the place steps @ (1, m, k). Each pair of a node and a point is spread
    evenly over the stretch of log x that it stands for.
    """
    check_draws(predictors, draws, [levels, log_spreads, shares, chances])
    cdef const double[:, ::1] parameters = draws, chance = chances
    cdef const double[:, ::1] level = levels, log_spread = log_spreads, share = shares
    cdef Py_ssize_t draw, pattern, g, k, cell, n_nodes = density.n * LANES
    cdef const double[::1] weight = numbers(weights, len(weights))
    cdef Py_ssize_t last = log_frequencies.shape[1] - 1
    require(
        log_frequencies.shape[0] == steps.shape[0] == amounts.shape[0] == len(draws)
        and steps.shape[1] == 3 and amounts.shape[1] == n_nodes + 1 and last > 0 and n_cells > 0,
        "The draws do not match.",
    )
    # Of the mass, from one cell to the next.
    changes = np.zeros((len(draws), level.shape[1] if apart else 1, n_cells + 2))
    cdef double[:, :, ::1] change = changes
    cdef double* out
    cdef Curve curve = Curve(predictors, "chance_curve", density.n, *spline)
    cdef double* index = curve.reserve(n_nodes)
    cdef const double* table
    cdef const double* edges
    cdef double node_mass, mass, start, place, rise, along, across, width, low, high, turn
    with nogil:
        for draw in range(level.shape[0]):
            predictors.update(&parameters[draw, 0])
            density.update()
            table, edges = &log_frequencies[draw, 0], &amounts[draw, 0]
            for pattern in range(level.shape[1]):
                density.evaluate(level[draw, pattern], log_spread[draw, pattern])
                out = &change[draw, pattern * apart, 0]
                for g in range(density.n):
                    (<lanes*> index)[g] = curve.at(g, density.z[g])
                for g in range(n_nodes):
                    node_mass = (<double*> density.p)[g]
                    if node_mass < negligible:
                        continue
                    start = steps[draw, 0] + steps[draw, 1] * (index[g] + chance[draw, pattern])
                    turn = 0.5 * steps[draw, 1] * (index[min(g + 1, n_nodes - 1)] - index[max(g - 1, 0)])
                    for k in range(weight.shape[0]):
                        mass = node_mass * weight[k]
                        if mass < negligible:
                            continue
                        place = start + steps[draw, 2] * k
                        place = min(place, last - 1e-9) if place > 0 else 0
                        cell = <Py_ssize_t> place
                        rise = table[cell + 1] - table[cell]
                        along, across = edges[g + 1] - edges[g] + rise * turn, rise * steps[draw, 2]
                        width = sqrt(along * along + across * across) + 0.01
                        low = 0.5 * (edges[g] + edges[g + 1] - width) + table[cell] + rise * (place - cell)
                        high = low + width
                        low = min(low, n_cells - 0.01) if low > 0 else 0
                        high = min(high, <double> n_cells) if high > low + 0.01 else low + 0.01
                        mass *= share[draw, pattern] / (high - low)
                        cell = <Py_ssize_t> low
                        out[cell] += mass * (cell + 1 - low)
                        out[cell + 1] += mass * (low - cell)
                        cell = <Py_ssize_t> high
                        out[cell] -= mass * (cell + 1 - high)
                        out[cell + 1] -= mass * (high - cell)
    return np.maximum(np.cumsum(changes[..., :n_cells], axis=2), 0)


def quantile_places(const double[:, ::1] masses, const double[::1] atoms, const double[::1] levels):
    """Where each row's cdf reaches the rising `levels`, in cells. A row's atom comes before its
    cells and takes its share of the whole; a level within it gets a negative place."""
    require(atoms.shape[0] == masses.shape[0] and masses.shape[1] > 0, "The draws do not match.")
    places = np.empty((masses.shape[0], levels.shape[0]))
    cdef double[:, ::1] out = places
    cdef Py_ssize_t row, i, cell, last = masses.shape[1] - 1
    cdef double below, whole, wanted
    with nogil:
        for row in range(masses.shape[0]):
            whole, below, cell = 0, 0, 0
            for i in range(last + 1):
                whole += masses[row, i]
            for i in range(levels.shape[0]):
                wanted = (levels[i] - atoms[row]) / (1 - atoms[row]) * whole
                while cell < last and below + masses[row, cell] < wanted:
                    below += masses[row, cell]
                    cell += 1
                out[row, i] = wanted
                if wanted > 0:
                    out[row, i] = cell + min((wanted - below) / (masses[row, cell] + 1e-300), 1.0)
    return places
