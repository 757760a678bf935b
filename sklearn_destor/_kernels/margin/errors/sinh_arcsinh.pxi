# The free shape's errors. _margins/model/errors/sinh_arcsinh.py defines the law.
#
# A cell is t = w (additive), log w, or the fourth root of w. At a node, e = slope t + intercept
# follows a sinh-arcsinh law. The slope and the intercept give the noise its SD, and w the mean x.
# A share of the cells is wild, and follows the rows' fixed table instead.

ctypedef struct Node:
    lanes noise, noise_slope  # the SD, and d log SD / d parameter
    lanes skew, skew_slope, slope, intercept, inverse_scale, centre
    lanes mean_by_skew, mean_by_tail, sd_by_skew, sd_by_tail  # of e; the SD's on the log scale
    lanes bias_by_scale, bias_by_mean, bias_by_skew, bias_by_tail  # of log E exp, or its like
    lanes by_log_slope, by_intercept, by_skew  # gradients, as they accumulate

ctypedef struct Slopes:
    # Of a table entry's log.
    lanes by_log_slope, by_intercept, by_skew, by_tail, by_wild


@cython.final
cdef class SinhArcsinhTable(ErrorTable):
    cdef Predictor log_noise, variability_sd, skew, raw_tail, low, wild_odds
    cdef DayEffects day_effects
    cdef int n_points
    cdef double power, most_noise, tail_reach, tail, tail_slope, low_share, wild_share
    cdef bint is_additive, is_power
    cdef lanes* x  # its log, unless the errors are additive
    cdef lanes* least_noise
    cdef double* point_weights
    cdef double* point_angles
    cdef double* point_powers
    cdef Node* nodes  # by vector, and within it by layer
    cdef Slopes* slopes
    cdef lanes* wild

    def __init__(self, Predictors predictors not None, tables, day_shares, family, quadrature):
        ErrorTable.__init__(self, tables, day_shares)
        n_nodes, self.n_points = self.n * LANES, len(quadrature.points)
        self.power, self.most_noise, self.tail_reach = family.power, family.most_noise, family.tail_reach
        self.is_additive, self.is_power = family.power == 1, 0 < family.power < 1
        require(family.power in (0, 0.25, 1), "The errors' power must be 0, 1/4 or 1.")
        self.log_noise, self.skew = predictors.find("log_noise", n_nodes), predictors.find("skew", n_nodes)
        self.raw_tail, self.low = predictors.find("tail", 1), predictors.find("low", 1)
        self.wild_odds = predictors.find("wild", 1)
        self.variability_sd = predictors.find("variability_sd", 1)
        self.day_effects = DayEffects(predictors, day_shares, not self.is_additive)
        self.x = <lanes*> self.copy_of(numbers(tables.grid.g, n_nodes))
        self.least_noise = <lanes*> self.copy_of(numbers(tables.grid.least_noise, n_nodes))
        self.point_weights = self.copy_of(numbers(quadrature.weights, self.n_points))
        self.point_angles = self.copy_of(np.arcsinh(quadrature.points))
        self.point_powers = self.reserve(self.n_points)
        self.nodes = <Node*> self.reserve(self.n * self.n_layers * sizeof(Node) // sizeof(double))
        self.slopes = <Slopes*> self.reserve(self.n_entries * sizeof(Slopes) // sizeof(double))
        self.wild = self.reserve_lanes(self.n_entries)
        memcpy(self.wild, self.values, self.n_entries * LANES * sizeof(double))

    cdef void fill(self) noexcept nogil:
        cdef int i, k
        cdef double squashed = tanh(self.raw_tail.value[0] / self.tail_reach)
        self.tail = exp(self.tail_reach * squashed)
        self.tail_slope = self.tail * (1 - squashed * squashed)
        self.low_share = 0 if self.is_additive else expit(self.low.value[0])
        self.wild_share = 0 if self.is_additive else expit(self.wild_odds.value[0])
        for i in range(self.n_points):
            self.point_powers[i] = exp(self.point_angles[i] / self.tail)
        for i in range(self.n):
            for k in range(self.n_layers):
                self.update_node(i, k)
        self.day_effects.update()
        for i in range(self.n_rows):
            if self.lower[i] == self.upper[i]:
                self.fill_density(i)
            else:
                self.fill_interval(i)

    cdef void update_node(self, int i, int layer) noexcept nogil:
        cdef Node* node = &self.nodes[i * self.n_layers + layer]
        cdef lanes skew = (<const lanes*> self.skew.value)[i]
        cdef lanes log_noise = (<const lanes*> self.log_noise.value)[i] + self.variability_sd.value[0] * self.layers[layer]
        cdef double rate = 1 / self.tail, weight
        cdef int k
        cdef lanes free = vexp(2 * at_most(log_noise, 100))
        cdef lanes variance = free + self.least_noise[i] * self.least_noise[i]
        cdef lanes room = 1 / (1 + variance * (1 / (self.most_noise * self.most_noise)))
        node.noise, node.noise_slope = vsqrt(variance * room), free / variance * room
        # The skew levels off towards 1.
        cdef lanes squeeze = 1 / vsqrt(1 + skew * skew)
        node.skew = skew = skew * squeeze
        node.skew_slope = squeeze * squeeze * squeeze
        node.by_log_slope = node.by_intercept = node.by_skew = splat(0)

        cdef lanes lift = vexp(skew * rate), drop = 1 / lift, up, down, e, by_skew, by_tail
        cdef lanes mean = splat(0), square = splat(0)
        node.mean_by_skew = node.mean_by_tail = node.sd_by_skew = node.sd_by_tail = splat(0)
        for k in range(self.n_points):
            up, down = lift * (0.5 * self.point_powers[k]), drop * (0.5 / self.point_powers[k])
            weight, e = self.point_weights[k], up - down
            by_skew = (up + down) * (rate * weight)
            by_tail = by_skew * (skew + self.point_angles[k]) * -rate
            mean += weight * e
            square += weight * e * e
            node.mean_by_skew += by_skew
            node.mean_by_tail += by_tail
            node.sd_by_skew += e * by_skew
            node.sd_by_tail += e * by_tail
        variance = square - mean * mean
        node.sd_by_skew = (node.sd_by_skew - mean * node.mean_by_skew) / variance
        node.sd_by_tail = (node.sd_by_tail - mean * node.mean_by_tail) / variance
        cdef lanes scale = node.noise / vsqrt(variance), y, root, ratio, steepness
        node.inverse_scale, node.centre = 1 / scale, self.x[i]

        cdef lanes bias = splat(0)
        node.bias_by_scale = node.bias_by_mean = node.bias_by_skew = node.bias_by_tail = splat(0)
        if not self.is_additive:
            for k in range(self.n_points):
                up, down = lift * (0.5 * self.point_powers[k]), drop * (0.5 / self.point_powers[k])
                y = scale * (up - down - mean)
                if self.is_power:
                    root = at_least(1 + 0.25 * y, 0)
                    steepness = root * root * root * self.point_weights[k]
                    ratio = steepness * root
                else:
                    ratio = vexp(at_most(y, 200)) * self.point_weights[k]
                    steepness = ratio
                by_skew = steepness * (up + down) * rate
                bias += ratio
                node.bias_by_scale += steepness * y
                node.bias_by_mean -= steepness
                node.bias_by_skew += by_skew
                node.bias_by_tail -= by_skew * (skew + self.point_angles[k]) * rate
            node.centre = self.x[i] - vlog(bias * (1 - self.low_share))
            node.bias_by_scale = node.bias_by_scale / bias
            ratio = scale / bias
            node.bias_by_mean = node.bias_by_mean * ratio
            node.bias_by_skew = node.bias_by_skew * ratio
            node.bias_by_tail = node.bias_by_tail * ratio
        if self.is_power:
            node.slope = vexp(-self.power * node.centre) * node.inverse_scale * (1 / self.power)
            node.intercept = mean - node.inverse_scale * (1 / self.power)
        else:
            node.slope, node.intercept = node.inverse_scale, mean - node.centre * node.inverse_scale

    cdef inline double shifted(self, double t, int row) noexcept nogil:
        cdef double shift = self.day_effects.shifts[self.days[row]]
        return t * exp(-self.power * shift) if self.is_power else t - shift

    cdef void fill_density(self, int row) noexcept nogil:
        cdef double t = self.shifted(self.lower[row], row)
        cdef double factor = (1 - self.low_share) * (1 - self.wild_share) * self.tail / ROOT_TWO_PI
        cdef double wild = (1 - self.low_share) * self.wild_share
        cdef lanes e, density, share, by_angle
        cdef Score score
        cdef Node* node
        cdef Slopes* slopes
        cdef Py_ssize_t i, at
        if self.is_power:
            factor *= self.shifted(1, row)
        for i in range(self.first[row] * self.n_layers, self.last[row] * self.n_layers):
            at = self.offsets[row] + i
            node, slopes = &self.nodes[i], &self.slopes[at]
            e = t * node.slope + node.intercept
            sinh_arcsinh(e, node.skew, self.tail, &score)
            density = bell(&score, -300) * score.inverse_root * node.slope * factor
            self.values[at] = density + wild * self.wild[at] + TABLE_FLOOR
            share = density / self.values[at]
            slopes.by_wild = 1 - share - self.wild_share
            by_angle = share * score.z * (1 / score.cosine - score.cosine)
            slopes.by_intercept = (by_angle * self.tail - share * e * score.inverse_root) * score.inverse_root
            slopes.by_log_slope = slopes.by_intercept * node.slope * t + share
            slopes.by_skew = -by_angle
            slopes.by_tail = by_angle * score.angle + share * (1 / self.tail)

    cdef void fill_interval(self, int row) noexcept nogil:
        cdef double ends[2]
        cdef lanes scores[2]
        cdef lanes by_angle, by_e, mass, scale
        cdef Score score
        cdef double side
        cdef Node* node
        cdef Slopes* slopes
        cdef Py_ssize_t i, at
        cdef int end
        ends[0], ends[1] = self.shifted(self.lower[row], row), self.shifted(self.upper[row], row)
        cdef double low = 0 if isfinite(ends[0]) else self.low_share
        cdef double wild = (1 - self.low_share) * self.wild_share, tame = 1 - self.low_share - wild
        for i in range(self.first[row] * self.n_layers, self.last[row] * self.n_layers):
            at = self.offsets[row] + i
            node, slopes = &self.nodes[i], &self.slopes[at]
            clear(slopes, sizeof(Slopes) // sizeof(double))
            for end in range(2):
                side = 2 * end - 1
                scores[end] = splat(40 * side)
                if isfinite(ends[end]):
                    sinh_arcsinh(ends[end] * node.slope + node.intercept, node.skew, self.tail, &score)
                    scores[end], by_angle = score.z, bell(&score, -300) * (side / ROOT_TWO_PI)
                    by_e = by_angle * score.inverse_root * self.tail
                    slopes.by_intercept += by_e
                    slopes.by_log_slope += by_e * node.slope * ends[end]
                    slopes.by_skew -= by_angle
                    slopes.by_tail += by_angle * score.angle
            mass = normal_mass(scores[0], scores[1])
            self.values[at] = tame * mass + wild * self.wild[at] + low + TABLE_FLOOR
            scale = splat(tame) / self.values[at]
            slopes.by_wild = scale * self.wild_share * (self.wild[at] - mass)
            slopes.by_intercept = slopes.by_intercept * scale
            slopes.by_log_slope = slopes.by_log_slope * scale
            slopes.by_skew = slopes.by_skew * scale
            slopes.by_tail = slopes.by_tail * scale

    cdef void pull_back(self) noexcept nogil:
        cdef lanes weight, by_shift, by_centre, by_log_scale, by_mean, by_log_noise
        cdef lanes tail = splat(0), low = splat(0), wild = splat(0), variability = splat(0)
        cdef Node* node
        cdef Slopes* slopes
        cdef Py_ssize_t row, i, at
        for row in range(self.n_rows):
            by_shift = splat(0)
            for i in range(self.first[row] * self.n_layers, self.last[row] * self.n_layers):
                at = self.offsets[row] + i
                node, slopes, weight = &self.nodes[i], &self.slopes[at], self.by_log[at]
                node.by_log_slope += weight * slopes.by_log_slope
                node.by_intercept += weight * slopes.by_intercept
                node.by_skew += weight * slopes.by_skew
                tail += weight * slopes.by_tail
                wild += weight * slopes.by_wild
                if self.is_power:
                    by_shift -= weight * slopes.by_log_slope * self.power
                else:
                    by_shift -= weight * slopes.by_intercept * node.slope
                low -= weight
                if self.lower[row] == -INFINITY:
                    low += weight / self.values[at]
            self.day_effects.add_gradient(self.days[row], total(by_shift))
        for i in range(self.n * self.n_layers):
            node = &self.nodes[i]
            if self.is_power:
                by_centre = -self.power * node.by_log_slope
                by_log_scale = node.by_intercept * node.inverse_scale * (1 / self.power)
            else:
                by_centre = -node.by_intercept * node.inverse_scale
                by_log_scale = -by_centre * node.centre
            by_log_scale -= node.by_log_slope + by_centre * node.bias_by_scale
            by_mean = node.by_intercept - by_centre * node.bias_by_mean
            by_log_noise = by_log_scale * node.noise_slope
            variability += by_log_noise * self.layers[i % self.n_layers]
            (<lanes*> self.log_noise.gradient)[i // self.n_layers] += by_log_noise
            (<lanes*> self.skew.gradient)[i // self.n_layers] += node.skew_slope * (
                node.by_skew + by_mean * node.mean_by_skew
                - by_log_scale * node.sd_by_skew - by_centre * node.bias_by_skew
            )
            tail += by_mean * node.mean_by_tail - by_log_scale * node.sd_by_tail
            tail -= by_centre * node.bias_by_tail
            low += by_centre
        self.raw_tail.gradient[0] += total(tail) * self.tail_slope
        self.low.gradient[0] += total(low) * self.low_share
        self.wild_odds.gradient[0] += 0 if self.is_additive else total(wild)
        self.variability_sd.gradient[0] += total(variability)
        self.day_effects.pull_back()
