# The law of a replicate's direction u around the true direction a, in two forms. Each has a
# `begin` and an `end` per subject, and an `add` per replicate. Lambert's form has a `measure` before
# each `add`, since the replicate's distance decides which component's precision applies.

ctypedef struct Direction:
    lanes a[MAX_FEATURES]
    lanes kappa[MAX_FEATURES]
    lanes shrink[MAX_FEATURES]  # c_l = E[Q_ll]
    lanes plane[MAX_PAIRS]  # W_kl = 1 / (kappa_k + kappa_l), below the diagonal
    lanes by_a[MAX_FEATURES]
    lanes by_kappa[MAX_FEATURES]
    lanes by_plane[MAX_PAIRS]
    # Lambert's form
    lanes axial  # variance along a; it cancels, and only keeps S well conditioned
    lanes precision[MAX_PAIRS]  # S^-1
    lanes by_covariance[MAX_PAIRS]  # twice the gradient by S, lower triangle
    lanes solved[MAX_FEATURES]  # S^-1 times the replicate's part across a
    lanes cosine, inverse_half, quadratic
    # Householder's form
    lanes mirror[MAX_FEATURES]
    lanes by_mirror[MAX_FEATURES]
    lanes mirror_scale


cdef inline void set_plane_variances(int d, Direction* law) noexcept nogil:
    cdef int k, l
    cdef lanes plane
    for k in range(d):
        law.shrink[k] = splat(1)
        law.by_a[k] = splat(0)
        law.by_kappa[k] = splat(0)
        for l in range(k):
            plane = 1 / (law.kappa[k] + law.kappa[l])
            law.plane[k * d + l] = plane
            law.shrink[k] -= 0.5 * plane
            law.shrink[l] -= 0.5 * plane


cdef inline void pull_back_plane_variances(
    int d, Direction* law, const lanes* by_log_shrink
) noexcept nogil:
    cdef lanes by_shrink[MAX_FEATURES]
    cdef lanes plane, pull
    cdef int k, l
    for k in range(d):
        by_shrink[k] = by_log_shrink[k] / law.shrink[k]
        for l in range(k):
            plane = law.plane[k * d + l]
            pull = plane * plane * (law.by_plane[k * d + l] - 0.5 * (by_shrink[k] + by_shrink[l]))
            law.by_kappa[k] -= pull
            law.by_kappa[l] -= pull


cdef inline void invert(int d, lanes* matrix, lanes* determinant) noexcept nogil:
    """Invert a positive definite matrix in place by sweeping. Reads the lower triangle."""
    cdef lanes column[MAX_FEATURES]
    cdef lanes pivot, ratio
    cdef int i, j, k
    determinant[0] = splat(1)
    for k in range(d):
        for i in range(d):
            column[i] = matrix[i * d + k] if i > k else matrix[k * d + i]
        determinant[0] *= column[k]
        pivot = 1 / column[k]
        for i in range(d):
            ratio = column[i] * pivot
            for j in range(i + 1):
                matrix[i * d + j] -= ratio * column[j]
        for i in range(d):
            matrix[i * d + k if i > k else k * d + i] = column[i] * pivot
        matrix[k * d + k] = -pivot
    for i in range(d):
        for j in range(i + 1):
            matrix[i * d + j] = -matrix[i * d + j]
            matrix[j * d + i] = matrix[i * d + j]


# u is Gaussian in Lambert's equal-area coordinates, with S = diag(W a^2) - W o aa' + axial aa'.

cdef inline void lambert_begin(
    int d, Direction* law, lanes m, lanes volume, lanes* value
) noexcept nogil:
    """`volume` is the Jacobian of the map from a replicate to the rotated vector."""
    cdef lanes plane, determinant
    cdef int k, l
    law.axial = law.plane[d] if d > 1 else splat(1)
    for k in range(d):
        law.precision[k * d + k] = law.axial * law.a[k] * law.a[k]
        for l in range(k):
            plane = law.plane[k * d + l]
            law.precision[k * d + l] = (law.axial - plane) * law.a[k] * law.a[l]
            law.precision[k * d + k] += plane * law.a[l] * law.a[l]
            law.precision[l * d + l] += plane * law.a[k] * law.a[k]
    invert(d, law.precision, &determinant)
    value[0] += m * (0.5 * vlog(volume * volume * law.axial / determinant) - (d - 1) * LOG_ROOT_TWO_PI)
    for k in range(d):
        for l in range(k + 1):
            law.by_covariance[k * d + l] = -m * law.precision[k * d + l]


cdef inline void lambert_measure(int d, Direction* law, const lanes* u, lanes* value) noexcept nogil:
    """Set the quadratic form, and add the rest of the log density to `value`."""
    cdef lanes tangent[MAX_FEATURES]
    cdef lanes cosine = splat(0), quadratic = splat(0), half, pull
    cdef int k, l
    for l in range(d):
        cosine += u[l] * law.a[l]
    half = at_least(0.5 + 0.5 * cosine, 1e-12)  # finite at the antipode
    law.cosine, law.inverse_half = cosine, 1 / half
    for l in range(d):
        tangent[l] = u[l] - cosine * law.a[l]
    for k in range(d):
        pull = splat(0)
        for l in range(d):
            pull += law.precision[k * d + l] * tangent[l]
        law.solved[k] = pull
        quadratic += pull * tangent[k]
    law.quadratic = quadratic * law.inverse_half
    if d != 3:
        value[0] += 0.5 * (3 - d) * vlog(half)


cdef inline void lambert_add(
    int d, Direction* law, const lanes* u, lanes present, lanes factor, lanes* by_u
) noexcept nogil:
    """Add the gradients, for a precision of `factor` times S^-1."""
    cdef lanes by_cosine = 0.25 * law.inverse_half * (factor * law.quadratic + (3.0 - d))
    cdef lanes rate = factor * law.inverse_half, pull
    cdef int k, l
    for k in range(d):
        pull = law.solved[k] * rate
        by_u[k] = by_cosine * law.a[k] - pull
        law.by_a[k] += present * (law.cosine * pull + by_cosine * u[k])
        pull *= present
        for l in range(k + 1):
            law.by_covariance[k * d + l] += pull * law.solved[l]


cdef inline void lambert_end(int d, Direction* law) noexcept nogil:
    cdef lanes plane, cross, along_k, along_l
    cdef int k, l
    for k in range(d):
        law.by_a[k] += law.axial * law.by_covariance[k * d + k] * law.a[k]
        for l in range(k):
            plane = law.plane[k * d + l]
            cross = law.by_covariance[k * d + l]
            along_k = law.by_covariance[l * d + l] * law.a[k] - cross * law.a[l]
            along_l = law.by_covariance[k * d + k] * law.a[l] - cross * law.a[k]
            law.by_plane[k * d + l] = 0.5 * (along_k * law.a[k] + along_l * law.a[l])
            law.by_a[k] += plane * along_k + law.axial * cross * law.a[l]
            law.by_a[l] += plane * along_l + law.axial * cross * law.a[k]


# The paper's form: the matrix density of the one rotation G = H(u) H(a), up to a constant.
# With mirrors q and b, G_ll - 1 = 4 (q.b) q_l b_l - 2 q_l^2 - 2 b_l^2.

cdef inline void set_mirror(int d, const lanes* unit, lanes* mirror, lanes* scale) noexcept nogil:
    """The unit vector halfway between `unit` and the first axis."""
    cdef int l
    scale[0] = 1 / vsqrt(at_least(2 + 2 * unit[0], 1e-12))
    for l in range(d):
        mirror[l] = unit[l] * scale[0]
    mirror[0] += scale[0]


cdef inline void pull_back_mirror(
    int d, const lanes* mirror, lanes scale, const lanes* by_mirror, lanes* by_unit
) noexcept nogil:
    cdef lanes along = splat(0)
    cdef int l
    for l in range(d):
        along += by_mirror[l] * mirror[l]
    for l in range(d):
        by_unit[l] = scale * (by_mirror[l] - along * mirror[l])


cdef inline void householder_begin(int d, Direction* law, lanes m, lanes* value) noexcept nogil:
    cdef lanes product
    cdef int k, l
    set_mirror(d, law.a, law.mirror, &law.mirror_scale)
    for k in range(d):
        law.by_mirror[k] = splat(0)
        product = splat(1)
        for l in range(k):
            product *= law.plane[k * d + l]
        value[0] -= 0.5 * m * vlog(product)


cdef inline void householder_add(
    int d, Direction* law, const lanes* u, lanes present, lanes* value, lanes* by_u
) noexcept nogil:
    cdef lanes q[MAX_FEATURES]
    cdef lanes by_q[MAX_FEATURES]
    cdef lanes* b = law.mirror
    cdef lanes scale, diagonal, overlap = splat(0), by_overlap = splat(0)
    cdef int l
    set_mirror(d, u, q, &scale)
    for l in range(d):
        overlap += q[l] * b[l]
        by_overlap += 4 * law.kappa[l] * q[l] * b[l]
    for l in range(d):
        diagonal = 4 * overlap * q[l] * b[l] - 2 * (q[l] * q[l] + b[l] * b[l])
        value[0] += law.kappa[l] * diagonal
        law.by_kappa[l] += present * diagonal
        by_q[l] = 4 * law.kappa[l] * (overlap * b[l] - q[l]) + by_overlap * b[l]
        law.by_mirror[l] += present * (4 * law.kappa[l] * (overlap * q[l] - b[l]) + by_overlap * q[l])
    pull_back_mirror(d, q, scale, by_q, by_u)


cdef inline void householder_end(int d, Direction* law, lanes m) noexcept nogil:
    cdef int k, l
    pull_back_mirror(d, law.mirror, law.mirror_scale, law.by_mirror, law.by_a)
    for k in range(d):
        for l in range(k):
            law.by_plane[k * d + l] = -0.5 * m / law.plane[k * d + l]
