# The rotation law's two components. A share p of the replicates is wide: its variances are r times
# those of the rest, with one ratio r for the angles and another for the log length. The model's
# curves give the variances averaged over both components. So a narrow replicate's precision is
# m = 1 - p + p r times that of the curves, and a wide one's is m / r times.
# Parameters: logit p, log r of the angles, log r of the length.

cdef enum:
    ANGLE = 0
    LENGTH = 1
    N_WIDTH_PARAMETERS = 3
    FACTORS_PER_LOG = 512  # each is at most 2, so their product stays finite


ctypedef struct Widths:
    double share
    double narrow[2]  # the factors of the precision, by ANGLE and LENGTH
    double wide[2]
    double log_narrow  # the log of the narrow component's share times its normalising constant
    double log_odds  # the same for the wide component, less `log_narrow`


ctypedef struct Squares:
    # Sums over a subject's replicates, each weighted by its chance of being in one component.
    lanes count
    lanes angle  # the direction's quadratic form
    lanes length  # the square of log(|w| / |x|), over s^2


cdef inline void set_widths(int d, const double* parameters, Widths* widths) noexcept nogil:
    cdef double half_rank
    cdef int kind
    widths.share = 1 / (1 + exp(-parameters[0]))
    widths.log_narrow, widths.log_odds = log1p(-widths.share), parameters[0]
    for kind in range(2):
        half_rank = 0.5 * (d - 1) if kind == ANGLE else 0.5
        widths.narrow[kind] = 1 + widths.share * (exp(parameters[1 + kind]) - 1)
        widths.wide[kind] = widths.narrow[kind] * exp(-parameters[1 + kind])
        widths.log_narrow += half_rank * log(widths.narrow[kind])
        widths.log_odds -= half_rank * parameters[1 + kind]


cdef inline void add_squares(Squares* sums, lanes weight, lanes angle, lanes length) noexcept nogil:
    sums.count += weight
    sums.angle += weight * angle
    sums.length += weight * length


cdef inline void by_log_precisions(
    int d, const Squares* sums, const double* factor, lanes variance, lanes* gradient
) noexcept nogil:
    """The gradient by the logs of one component's two factors."""
    gradient[ANGLE] = 0.5 * ((d - 1.0) * sums.count - factor[ANGLE] * sums.angle)
    gradient[LENGTH] = 0.5 * (
        sums.count * (1 + (0.25 / factor[LENGTH]) * variance) - factor[LENGTH] * sums.length
    )


cdef inline void pull_back_widths(
    int d, const Widths* widths, const Squares* narrow, const Squares* wide, lanes variance,
    lanes* by_parameter, lanes* by_log_variance,
) noexcept nogil:
    cdef lanes by_narrow[2]
    cdef lanes by_wide[2]
    cdef double part  # of the variance, that the wide replicates make up
    cdef int kind
    by_log_precisions(d, narrow, widths.narrow, variance, by_narrow)
    by_log_precisions(d, wide, widths.wide, variance, by_wide)
    by_log_variance[0] = -(by_narrow[LENGTH] + by_wide[LENGTH])
    by_parameter[0] = (1 - widths.share) * wide.count - widths.share * narrow.count
    for kind in range(2):
        part = widths.share / widths.wide[kind]
        by_parameter[0] += (part - widths.share) * (by_narrow[kind] + by_wide[kind])
        by_parameter[1 + kind] = part * by_narrow[kind] + (part - 1) * by_wide[kind]
