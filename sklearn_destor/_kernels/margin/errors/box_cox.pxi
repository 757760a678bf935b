# Box-Cox errors with feast days. _margins/model/errors/box_cox.py defines the law.
#
# The gradient works each entry out again, since most evaluations want only the value.

ctypedef struct End:
    # An exact cell, or one end of an interval. `side` is 0, or the end's sign in the probability.
    double g, t, t_by_power, side

ctypedef struct Layer:
    double inverse_sd, feast_chance, ordinary, feast  # the last two leave out the low days
    lanes by_log_sd, by_feast_logit


@cython.final
cdef class BoxCoxTable(ErrorTable):
    cdef Predictor power, log_noise, variability_sd, skew, log_tail, low, feast_odds, feast_size
    cdef DayEffects day_effects
    cdef double tail, low_share, feast_link, feast_precision
    cdef Layer* by_layer
    cdef lanes* g
    cdef lanes* t
    cdef lanes* t_by_power

    def __init__(self, Predictors predictors not None, tables, day_shares, double feast_link):
        ErrorTable.__init__(self, tables, day_shares)
        self.power, self.log_noise = predictors.find("power", 1), predictors.find("log_noise", 1)
        self.skew, self.log_tail = predictors.find("skew", 1), predictors.find("tail", 1)
        self.variability_sd, self.low = predictors.find("variability_sd", 1), predictors.find("low", 1)
        self.feast_odds, self.feast_size = predictors.find("feast_odds", 2), predictors.find("feast_size", 2)
        self.day_effects, self.feast_link = DayEffects(predictors, day_shares, True), feast_link
        self.by_layer = <Layer*> self.reserve(self.n_layers * sizeof(Layer) // sizeof(double))
        self.g = <lanes*> self.copy_of(numbers(tables.grid.g, self.n * LANES))
        self.t, self.t_by_power = self.reserve_lanes(self.n), self.reserve_lanes(self.n)

    cdef void fill(self) noexcept nogil:
        cdef Layer* layer
        cdef int k, row
        self.tail, self.low_share = exp(-self.log_tail.value[0]), expit(self.low.value[0])
        self.feast_precision = exp(-self.feast_size.value[1])
        self.day_effects.update()
        box_cox_nodes(self.g, self.n, self.power.value[0], self.t, self.t_by_power)
        for k in range(self.n_layers):
            layer = &self.by_layer[k]
            layer.inverse_sd = exp(-self.log_noise.value[0] - self.variability_sd.value[0] * self.layers[k])
            layer.feast_chance = expit(self.feast_odds.value[0] + self.feast_odds.value[1] * self.layers[k])
            layer.feast = (1 - self.low_share) * layer.feast_chance
            layer.ordinary = 1 - self.low_share - layer.feast
            layer.by_log_sd = layer.by_feast_logit = splat(0)
        for row in range(self.n_rows):
            if self.lower[row] == self.upper[row]:
                self.fill_density(row)
            else:
                self.fill_interval(row)

    cdef inline End end_at(self, double g, double side, int row) noexcept nogil:
        cdef End end = End(g - self.day_effects.shifts[self.days[row]], 0, 0, side)
        if isfinite(g):
            end.t = box_cox(end.g, self.power.value[0], &end.t_by_power)
        return end

    cdef inline lanes feast_score(self, const End* end, int i) noexcept nogil:
        return (end.g - self.feast_size.value[0] - self.feast_link * self.g[i]) * self.feast_precision

    cdef inline double density_factor(self, const End* end) noexcept nogil:
        return exp(min(self.power.value[0] * end.g, 100.0)) * self.tail / ROOT_TWO_PI

    cdef void fill_density(self, int row) noexcept nogil:
        cdef End end = self.end_at(self.lower[row], 0, row)
        cdef double factor = self.density_factor(&end)
        cdef lanes* values = self.values + self.offsets[row]
        cdef lanes feast, skew = splat(self.skew.value[0])
        cdef Layer* layer
        cdef Score score
        cdef int i, k
        for i in range(self.first[row], self.last[row]):
            feast = self.feast_score(&end, i)
            feast = vexp(at_least(-0.5 * feast * feast, -300)) * (self.feast_precision / ROOT_TWO_PI)
            for k in range(self.n_layers):
                layer = &self.by_layer[k]
                sinh_arcsinh((end.t - self.t[i]) * layer.inverse_sd, skew, self.tail, &score)
                values[i * self.n_layers + k] = (
                    bell(&score, -300) * score.inverse_root * (factor * layer.inverse_sd * layer.ordinary)
                    + feast * layer.feast + TABLE_FLOOR
                )

    cdef inline lanes ordinary_score(self, const End* end, int i, int k) noexcept nogil:
        cdef Score score
        if not isfinite(end.g):
            return splat(40 * end.side)
        sinh_arcsinh(
            (end.t - self.t[i]) * self.by_layer[k].inverse_sd, splat(self.skew.value[0]), self.tail, &score
        )
        return score.z

    cdef void fill_interval(self, int row) noexcept nogil:
        cdef End lower = self.end_at(self.lower[row], -1, row), upper = self.end_at(self.upper[row], 1, row)
        cdef double low = 0 if isfinite(lower.g) else self.low_share
        cdef lanes* values = self.values + self.offsets[row]
        cdef lanes feast, ordinary
        cdef int i, k
        for i in range(self.first[row], self.last[row]):
            feast = normal_mass(self.feast_score(&lower, i), self.feast_score(&upper, i))
            for k in range(self.n_layers):
                ordinary = normal_mass(self.ordinary_score(&lower, i, k), self.ordinary_score(&upper, i, k))
                values[i * self.n_layers + k] = (
                    ordinary * self.by_layer[k].ordinary + feast * self.by_layer[k].feast + (low + TABLE_FLOOR)
                )

    cdef void pull_back(self) noexcept nogil:
        cdef End lower, upper
        cdef double by_log_sd, by_logit
        cdef int row, k
        for row in range(self.n_rows):
            lower, upper = self.end_at(self.lower[row], -1, row), self.end_at(self.upper[row], 1, row)
            if self.lower[row] == self.upper[row]:
                lower.side = 0
            elif isfinite(upper.g):
                self.pull_back_end(&upper, row)
            if isfinite(lower.g):
                self.pull_back_end(&lower, row)
            self.pull_back_shares(&lower, &upper, row)
        for k in range(self.n_layers):
            by_log_sd, by_logit = total(self.by_layer[k].by_log_sd), total(self.by_layer[k].by_feast_logit)
            self.log_noise.gradient[0] += by_log_sd
            self.variability_sd.gradient[0] += by_log_sd * self.layers[k]
            self.feast_odds.gradient[0] += by_logit
            self.feast_odds.gradient[1] += by_logit * self.layers[k]
        self.day_effects.pull_back()

    cdef void pull_back_shares(self, const End* lower, const End* upper, int row) noexcept nogil:
        """The gradients by the log odds of a feast and of a low day."""
        cdef double low = 0 if isfinite(lower.g) else self.low_share
        cdef lanes feast, weight, rest, by_low = splat(0)
        cdef Layer* layer
        cdef Py_ssize_t i, k, at
        for i in range(self.first[row], self.last[row]):
            feast = self.feast_score(lower, i)
            if lower.side:
                feast = normal_mass(feast, self.feast_score(upper, i))
            else:
                feast = vexp(at_least(-0.5 * feast * feast, -300)) * (self.feast_precision / ROOT_TWO_PI)
            for k in range(self.n_layers):
                layer, at = &self.by_layer[k], self.offsets[row] + i * self.n_layers + k
                weight, rest = self.by_log[at] / self.values[at], self.values[at] - (low + TABLE_FLOOR)
                layer.by_feast_logit += weight * (feast * layer.feast - rest * layer.feast_chance)
                by_low += weight * (low * (1 - self.low_share) - rest * self.low_share)
        self.low.gradient[0] += total(by_low)

    cdef void pull_back_end(self, const End* end, int row) noexcept nogil:
        """The gradients through an exact cell's densities, or through the cdfs at one end."""
        cdef double power = self.power.value[0], factor = self.density_factor(end)
        cdef lanes skew = splat(0), tail = splat(0), by_t = splat(0), by_nodes = splat(0)
        cdef lanes by_factor = splat(0), centre = splat(0), log_sd = splat(0)
        cdef lanes weight, feasts, e, share, by_angle, by_e, node, f
        cdef Layer* layer
        cdef Score score
        cdef Py_ssize_t i, k, at
        for i in range(self.first[row], self.last[row]):
            feasts = node = splat(0)
            for k in range(self.n_layers):
                layer, at = &self.by_layer[k], self.offsets[row] + i * self.n_layers + k
                weight, e = self.by_log[at] / self.values[at], (end.t - self.t[i]) * layer.inverse_sd
                feasts += weight * layer.feast
                sinh_arcsinh(e, splat(self.skew.value[0]), self.tail, &score)
                weight = weight * bell(&score, -300) * layer.ordinary
                if end.side:
                    share, by_angle = splat(0), weight * (end.side / ROOT_TWO_PI)
                else:
                    share = weight * score.inverse_root * (factor * layer.inverse_sd)
                    by_angle = share * score.z * (1 / score.cosine - score.cosine)
                by_e = (by_angle * self.tail - share * e * score.inverse_root) * score.inverse_root
                skew += by_angle
                tail += by_angle * score.angle
                by_factor += share
                node += by_e * layer.inverse_sd
                layer.by_log_sd -= by_e * e + share
            by_t += node
            by_nodes += node * self.t_by_power[i]
            f = self.feast_score(end, i)
            feasts = feasts * vexp(at_least(-0.5 * f * f, -300)) * (1 / ROOT_TWO_PI)
            if end.side:
                centre -= feasts * (end.side * self.feast_precision)
                log_sd -= feasts * f * end.side
            else:
                centre += feasts * f * (self.feast_precision * self.feast_precision)
                log_sd += feasts * (f * f - 1) * self.feast_precision
        cdef double t = total(by_t), log_factor = total(by_factor), feast_centre = total(centre)
        self.skew.gradient[0] -= total(skew)
        self.log_tail.gradient[0] -= total(tail) * self.tail + log_factor
        self.power.gradient[0] += t * end.t_by_power - total(by_nodes) + log_factor * end.g
        self.feast_size.gradient[0] += feast_centre
        self.feast_size.gradient[1] += total(log_sd)
        self.day_effects.add_gradient(
            self.days[row], feast_centre - t * (1 + power * end.t) - log_factor * power
        )


def box_cox_means(
    const double[:, ::1] centres, const double[::1] powers, const double[:, :, ::1] errors,
    const double[::1] weights, double ceiling,
):
    """E min(w, exp(ceiling)), where the Box-Cox transformation of w is a centre plus an error.

    `centres` is (draws, nodes), and `errors` (draws, layers, points). Returns (draws, layers, nodes).
    """
    cdef Py_ssize_t draw, k, i, j, n_nodes = centres.shape[1]
    require(
        centres.shape[0] == powers.shape[0] == errors.shape[0] and n_nodes % LANES == 0
        and errors.shape[2] == weights.shape[0],
        "The draws do not match.",
    )
    means = np.empty((centres.shape[0], errors.shape[1], n_nodes))
    cdef double[:, :, ::1] out = means
    cdef double power
    cdef lanes sum, base
    with nogil:
        for draw in range(centres.shape[0]):
            power = powers[draw] if not -1e-7 < powers[draw] < 1e-7 else 1e-7
            for k in range(errors.shape[1]):
                for i in range(n_nodes // LANES):
                    sum = splat(0)
                    for j in range(weights.shape[0]):
                        base = 1 + power * ((<const lanes*> &centres[draw, 0])[i] + errors[draw, k, j])
                        sum += weights[j] * vexp(at_most(vlog(at_least(base, 1e-300)) * (1 / power), ceiling))
                    (<lanes*> &out[draw, k, 0])[i] = sum
    return means
