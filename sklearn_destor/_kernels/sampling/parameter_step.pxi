# Hamiltonian Monte Carlo for all parameters at once, with the latents held. The metric is
# dense, trajectories bounce off the parameters' limits, and momentum and the accept level
# persist as in the subjects' step.

cdef double LEVEL_DRIFT = 0.07
cdef double DIVERGENT_ERROR = 1000  # in energy; Stan's threshold


@cython.final
cdef class ParameterStep(Workspace):
    cdef const double[:, ::1] factor  # A, with covariance A A'
    cdef const double[:, ::1] covariance
    cdef const double[::1] lower, upper
    cdef double[::1] momentum
    cdef public double level, acceptance
    cdef public long divergences
    cdef Target target
    cdef int size
    cdef double* proposal
    cdef double* moving
    cdef double* velocity
    cdef double* gradient
    cdef lanes* values
    cdef lanes* by_latent

    def __init__(self, Target target not None, factor, covariance, lower, upper, momentum):
        self.target, self.size = target, target.size
        require(
            factor.shape == covariance.shape == (self.size, self.size)
            and len(lower) == len(upper) == len(momentum) == self.size,
            "An array does not match the parameters.",
        )
        self.factor, self.covariance, self.momentum = factor, covariance, momentum
        self.lower, self.upper = lower, upper
        self.proposal = self.reserve(self.size)
        self.moving = self.reserve(self.size)
        self.velocity = self.reserve(self.size)
        self.gradient = self.reserve(self.size)
        self.values = self.reserve_lanes(target.blocks.n_blocks)
        self.by_latent = self.reserve_lanes(target.blocks.n_blocks * target.d)

    cdef void add_kick(self, const double* gradient, double kick) noexcept nogil:
        cdef int i
        for i in range(self.size):
            add_scaled(self.moving, kick * gradient[i], &self.factor[i, 0], self.size)

    cdef bint drift(self, double time) noexcept nogil:
        """Move the proposal in straight lines between bounces; False if there are too many."""
        cdef int i, hit, _
        cdef double until, first, bounce
        for i in range(self.size):
            self.velocity[i] = dot(&self.factor[i, 0], self.moving, self.size)
        for _ in range(4 * self.size):
            first, hit = time, -1
            for i in range(self.size):
                until = self.lower[i] if self.velocity[i] < 0 else self.upper[i]
                until = fabs((until - self.proposal[i]) / self.velocity[i])
                if until < first:
                    first, hit = until, i
            add_scaled(self.proposal, first, self.velocity, self.size)
            if hit < 0:
                return True
            time -= first
            self.proposal[hit] = self.lower[hit] if self.velocity[hit] < 0 else self.upper[hit]
            bounce = -2 * self.velocity[hit] / self.covariance[hit, hit]
            add_scaled(self.moving, bounce, &self.factor[hit, 0], self.size)
            add_scaled(self.velocity, bounce, &self.covariance[hit, 0], self.size)
        return False

    cdef void move(
        self, State state, const double* noise, double persistence, double angle, int n_steps
    ) noexcept nogil:
        cdef int i, step, n = self.size
        cdef double* momentum = &self.momentum[0]
        cdef double refresh = sqrt(1 - persistence * persistence), kick = tan(angle / 2)
        cdef double value = -INFINITY, ratio
        for i in range(n):
            momentum[i] = persistence * momentum[i] + refresh * noise[i]
            self.moving[i] = momentum[i]
            self.proposal[i] = state.parameters[i]
        self.add_kick(state.gradient, kick)
        for step in range(n_steps):
            value = -INFINITY
            if self.drift(sin(angle)):
                self.target.update(self.proposal)
                value = self.target.sweep(
                    <lanes*> &state.latent[0, 0, 0], self.values, self.by_latent, self.gradient
                )
            if not isfinite(value):
                break
            self.add_kick(self.gradient, kick if step == n_steps - 1 else 2 * kick)

        ratio = value - state.log_posterior
        ratio += (dot(momentum, momentum, n) - dot(self.moving, self.moving, n)) / 2
        self.divergences += not (isfinite(ratio) and ratio > -DIVERGENT_ERROR)
        ratio = exp(min(ratio, 700)) if isfinite(ratio) else 0
        self.acceptance += min(ratio, 1)
        self.level += LEVEL_DRIFT
        if self.level > 1:
            self.level -= 2
        state.tables_are_current = fabs(self.level) < ratio
        if state.tables_are_current:
            self.level /= ratio
            state.log_posterior = value
            memcpy(&state.parameters[0], self.proposal, n * sizeof(double))
            memcpy(momentum, self.moving, n * sizeof(double))
            memcpy(state.gradient, self.gradient, n * sizeof(double))
            memcpy(state.values, self.values, self.target.blocks.n_blocks * sizeof(lanes))
            memcpy(state.by_latent, self.by_latent, self.target.blocks.n_blocks * self.target.d * sizeof(lanes))
        else:
            for i in range(n):
                momentum[i] = -momentum[i]


def iterate(
    State state not None,
    SubjectStep subjects,
    ParameterStep parameters not None,
    const double[:, ::1] noise,
    const double[::1] jitter,
    const unsigned char[::1] leaps,
    double subject_persistence,
    double persistence,
    double angle,
    int n_steps,
    double[:, ::1] draws,
    double[:, ::1] gradients,
):
    """Alternate the two steps, once per row of `draws`. Without `subjects` the latents stay.

    A row of `noise` holds standard normals for the parameters, then for the latents.
    """
    cdef Py_ssize_t t, n = state.target.size
    cdef bint move_subjects = subjects is not None
    require(
        parameters.target is state.target
        and (not move_subjects or subjects.target is state.target)
        and noise.shape[0] == jitter.shape[0] == leaps.shape[0]
        and noise.shape[0] == draws.shape[0] == gradients.shape[0]
        and noise.shape[1] == n + (state.latent.size if move_subjects else 0)
        and draws.shape[1] == gradients.shape[1] == n,
        "The steps, the state and the arrays do not match.",
    )
    with nogil:
        for t in range(draws.shape[0]):
            if move_subjects:
                subjects.move(
                    state, <const lanes*> &noise[t, n], subject_persistence, jitter[t], leaps[t]
                )
            if n_steps:
                parameters.move(state, &noise[t, 0], persistence, angle * jitter[t], n_steps)
            memcpy(&draws[t, 0], &state.parameters[0], n * sizeof(double))
            memcpy(&gradients[t, 0], state.gradient, n * sizeof(double))
