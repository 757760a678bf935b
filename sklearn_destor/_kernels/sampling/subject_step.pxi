# The Metropolis update of every subject's latent: a few glides, each one leapfrog step with the
# subject's own metric, step size and accept decision, so that no subject holds back the others.
#
# Momentum persists between steps (Horowitz 1991) and is reversed on rejection. The uniform of
# the accept decision drifts instead of being redrawn (Neal 2020), which bunches rejections
# together so that their reversals cancel. Kicks of tan(angle / 2) and a drift of sin(angle)
# make the step exact for a Gaussian that matches the metric. The momentum is refreshed only before
# the first glide, so that the glides form one path across the subject's posterior.
#
# An outlying subject can have two modes: an extreme true value, or an extreme error. A leap
# proposes to move by plus or minus a fixed offset, the distance between the two.

cdef double SUBJECT_DRIFT = 0.27  # of the level, per step


ctypedef struct Proposal:
    Block block
    lanes latent[MAX_FEATURES]
    lanes by_latent[MAX_FEATURES]
    lanes value
    lanes ratio  # of acceptance; on the log scale until `decide`
    lanes needed  # the ratio that the proposal had to exceed


@cython.final
cdef class SubjectStep(Workspace):
    cdef const double[:, :, ::1] factor  # (blocks, d (d + 1) / 2, LANES): covariance's Cholesky
    cdef const double[:, ::1] kick  # (blocks, LANES): tan(angle / 2)
    cdef const double[:, :, ::1] offset
    cdef double[:, :, ::1] momentum
    cdef double[:, ::1] level  # in [-1, 1]
    cdef double[:, ::1] acceptance  # sum of acceptance probabilities
    cdef int repeats  # glides per step; a leap takes the place of the first
    cdef Target target
    # Rejected subjects, gathered to be counted at their old latents.
    cdef Block waiting
    cdef lanes* waiting_values
    cdef lanes* waiting_latent
    cdef lanes* waiting_blend
    cdef lanes* waiting_weight
    cdef int n_waiting

    def __init__(
        self, Target target not None, factor, kick, int repeats, offset, momentum, level, acceptance
    ):
        require(repeats >= 1, "A step needs at least one glide.")
        self.repeats = repeats
        target.check_subjects(factor, (target.d * (target.d + 1) // 2,))
        for array in (offset, momentum):
            target.check_subjects(array, (target.d,))
        for array in (kick, level, acceptance):
            target.check_subjects(array, ())
        self.target, self.factor, self.kick, self.offset = target, factor, kick, offset
        self.momentum, self.level, self.acceptance = momentum, level, acceptance
        self.waiting_values = <lanes*> self.copy_of(np.ones(target.blocks.max_depth * target.d * LANES))
        self.waiting.values = self.waiting_values
        self.waiting_latent = self.reserve_lanes(target.d)
        self.waiting_blend = self.reserve_lanes(target.d)
        self.waiting_weight = self.reserve_lanes(1)

    cdef void move(
        self, State state, const lanes* noise, double persistence, double jitter, bint leap
    ) noexcept nogil:
        """Update all latents, and leave the state's gradient by the parameters current."""
        cdef lanes sum = splat(0)
        cdef Py_ssize_t b
        cdef int _
        cdef Proposal proposal
        if not state.tables_are_current:
            self.target.update(&state.parameters[0])
            state.tables_are_current = True
        self.target.clear_gradients()
        for b in range(self.target.blocks.n_blocks):
            if leap:  # the noise picks its direction, so it must not enter the momentum too
                self.leap(state, b, noise[b * self.target.d], &proposal)
            else:
                self.refresh(b, noise + b * self.target.d, persistence)
            for _ in range(leap, self.repeats):
                self.glide(state, b, jitter, &proposal)
            self.count(state, b, &proposal)
            sum += weigh(self.target.weight_of(b)[0], state.values[b])
        self.count_waiting()
        self.target.pull_back(state.gradient)
        state.log_posterior = self.target.log_prior + total(sum)

    cdef void refresh(self, Py_ssize_t b, const lanes* noise, double persistence) noexcept nogil:
        cdef lanes* momentum = <lanes*> &self.momentum[b, 0, 0]
        cdef double fresh = sqrt(1 - persistence * persistence)
        cdef int l
        for l in range(self.target.d):
            momentum[l] = persistence * momentum[l] + fresh * noise[l]

    cdef void glide(
        self, State state, Py_ssize_t b, double jitter, Proposal* proposal
    ) noexcept nogil:
        cdef int l, k, d = self.target.d
        cdef const lanes* factor = <const lanes*> &self.factor[b, 0, 0]
        cdef lanes* momentum = <lanes*> &self.momentum[b, 0, 0]
        cdef lanes moving[MAX_FEATURES]
        cdef lanes kick = jitter * (<const lanes*> &self.kick[b, 0])[0]
        cdef lanes drift = 2 * kick / (1 + kick * kick)
        cdef lanes energy = splat(0), shift
        for l in range(d):
            moving[l] = momentum[l]
            energy += momentum[l] * momentum[l]
        add_kick(d, factor, state.by_latent + b * d, &kick, moving)
        for l in range(d):
            shift = splat(0)
            for k in range(l + 1):
                shift += factor[l * (l + 1) // 2 + k] * moving[k]
            proposal.latent[l] = (<lanes*> &state.latent[b, l, 0])[0] + drift * shift
        self.evaluate(state, b, proposal)
        add_kick(d, factor, proposal.by_latent, &kick, moving)
        for l in range(d):
            energy -= moving[l] * moving[l]
        proposal.ratio += 0.5 * energy
        self.decide(state, b, proposal)
        (<lanes*> &self.acceptance[b, 0])[0] += at_most(proposal.ratio, 1)
        for l in range(d):
            momentum[l] = where_less(proposal.needed, proposal.ratio, moving[l], -momentum[l])

    cdef void leap(self, State state, Py_ssize_t b, lanes noise, Proposal* proposal) noexcept nogil:
        cdef lanes sign = where_less(noise, splat(0), splat(-1), splat(1))
        cdef int l
        for l in range(self.target.d):
            proposal.latent[l] = (<lanes*> &state.latent[b, l, 0])[0]
            proposal.latent[l] += sign * (<const lanes*> &self.offset[b, l, 0])[0]
        self.evaluate(state, b, proposal)
        self.decide(state, b, proposal)

    cdef inline void evaluate(self, State state, Py_ssize_t b, Proposal* proposal) noexcept nogil:
        self.target.blocks.fetch(b, &proposal.block)
        self.target.evaluate(
            &proposal.block, proposal.latent, self.target.blend_of(b), &proposal.value,
            proposal.by_latent,
        )
        proposal.ratio = proposal.value - state.values[b]

    cdef void decide(self, State state, Py_ssize_t b, Proposal* proposal) noexcept nogil:
        """Accept or reject each lane."""
        cdef int l, d = self.target.d
        cdef lanes* latent = <lanes*> &state.latent[b, 0, 0]
        cdef lanes* by_latent = state.by_latent + b * d
        cdef lanes* stored_level = <lanes*> &self.level[b, 0]
        cdef lanes ratio = vexp(proposal.ratio)  # NaN counts as a vanishing ratio
        cdef lanes level = stored_level[0] + SUBJECT_DRIFT
        level = where_less(level, splat(1), level, level - 2)
        cdef lanes needed = at_least(vabs(level), 1e-300)
        proposal.ratio = ratio
        proposal.needed = needed
        stored_level[0] = where_less(needed, ratio, level / ratio, level)
        state.values[b] = where_less(needed, ratio, proposal.value, state.values[b])
        for l in range(d):
            latent[l] = where_less(needed, ratio, proposal.latent[l], latent[l])
            by_latent[l] = where_less(needed, ratio, proposal.by_latent[l], by_latent[l])

    cdef void count(self, State state, Py_ssize_t b, const Proposal* proposal) noexcept nogil:
        """Add the block to the parameters' gradient. The target still holds the last proposal."""
        cdef const lanes* latent = <const lanes*> &state.latent[b, 0, 0]
        cdef lanes weight = where_less(
            proposal.needed, proposal.ratio, self.target.weight_of(b)[0], splat(0)
        )
        cdef int lane
        self.target.accumulate(&proposal.block, self.target.blend_of(b), &weight)
        for lane in range(LANES):
            if each(&weight)[lane] != self.target.weights[b, lane]:
                self.enqueue(&proposal.block, b, latent, lane)

    cdef void enqueue(self, const Block* block, Py_ssize_t b, const lanes* latent, int lane) noexcept nogil:
        cdef int i, slot = self.n_waiting, d = self.target.d
        cdef int count = <int> each(&block.counts)[lane]
        for i in range(count * d):
            each(self.waiting_values + i)[slot] = each(block.values + i)[lane]
        for i in range(d):
            each(self.waiting_latent + i)[slot] = each(latent + i)[lane]
            each(self.waiting_blend + i)[slot] = self.target.blend[b, i, lane]
        each(&self.waiting.counts)[slot] = count
        each(self.waiting_weight)[slot] = self.target.weights[b, lane]
        self.waiting.depth = max(self.waiting.depth, count)
        self.n_waiting += 1
        if self.n_waiting == LANES:
            self.count_waiting()

    cdef void count_waiting(self) noexcept nogil:
        cdef lanes by_latent[MAX_FEATURES]
        cdef lanes value
        if self.n_waiting:
            self.target.evaluate(&self.waiting, self.waiting_latent, self.waiting_blend, &value, by_latent)
            self.target.accumulate(&self.waiting, self.waiting_blend, self.waiting_weight)
            clear(self.waiting_weight, LANES)
            self.n_waiting = self.waiting.depth = 0


cdef inline void add_kick(
    int d, const lanes* factor, const lanes* gradient, const lanes* kick, lanes* momentum
) noexcept nogil:
    cdef int l, k
    cdef lanes force
    for k in range(d):
        force = splat(0)
        for l in range(k, d):
            force += factor[l * (l + 1) // 2 + k] * gradient[l]
        momentum[k] += kick[0] * force
