/* A "lanes" value holds one double for each of LANES subjects, so that the kernels read
 * like scalar maths and compile to vector instructions. LANES is 1 unless the build defines
 * DESTOR_VECTOR, which needs the vector extensions of gcc or clang. */
#ifndef DESTOR_LANES_H
#define DESTOR_LANES_H

#include <math.h>
#include <stdint.h>

#if !defined(DESTOR_VECTOR)
#define LANES 1
#elif defined(__AVX2__)
#define LANES 4
#include <immintrin.h>
#else
#define LANES 2
#endif

#if LANES == 1

typedef double lanes;
#define LANES_INLINE static inline

LANES_INLINE lanes splat(double x) { return x; }
LANES_INLINE lanes where_less(lanes a, lanes b, lanes yes, lanes no) { return a < b ? yes : no; }
LANES_INLINE lanes vexp(lanes x) { return exp(x > 700 ? 700 : x < -700 ? -700 : x); }
LANES_INLINE lanes vlog(lanes x) { return log(x); }

#else

/* aligned(8): lanes are read straight from NumPy's buffers. */
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t lane_bits __attribute__((vector_size(8 * LANES)));
#define LANES_INLINE static inline __attribute__((always_inline))

LANES_INLINE lanes splat(double x) { return x - (lanes){0}; }

LANES_INLINE lanes where_less(lanes a, lanes b, lanes yes, lanes no) {
    lane_bits less = (lane_bits)(a < b);
    return (lanes)((less & (lane_bits)yes) | (~less & (lane_bits)no));
}

/* exp and log are written out because only glibc ships vector versions. Both are good to
 * about 1e-15. The clamp keeps results clear of slow subnormal numbers. */
LANES_INLINE lanes vexp(lanes x) {
    const double rounder = 0x1.8p52; /* adding it leaves the nearest integer in the low bits */
    x = where_less(x, splat(-700), splat(-700), where_less(splat(700), x, splat(700), x));
    lanes shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder;
    lanes r = x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;
    lanes r2 = r * r, r4 = r2 * r2;
    lanes low = 1 + r + r2 * (1. / 2 + r * (1. / 6));
    lanes middle = 1. / 24 + r * (1. / 120) + r2 * (1. / 720 + r * (1. / 5040));
    lanes high = 1. / 40320 + r * (1. / 362880) + r2 * (1. / 3628800 + r * (1. / 39916800))
                 + r4 * (1. / 479001600);
    return (lanes)((lane_bits)(low + r4 * (middle + r4 * high)) + ((lane_bits)shifted << 52));
}

/* x = 2^k m with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)). */
LANES_INLINE lanes vlog(lanes x) {
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL, one = 0x3ff0000000000000ULL;
    lane_bits bits = (lane_bits)x + (one - root_half);
    lanes k = (lanes)((bits >> 52) | 0x4330000000000000ULL) - (0x1p52 + 1023);
    lanes m = (lanes)((bits & 0x000fffffffffffffULL) + root_half);
    lanes s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
    lanes low = 2 + s2 * (2. / 3) + s4 * (2. / 5 + s2 * (2. / 7));
    lanes high = 2. / 9 + s2 * (2. / 11) + s4 * (2. / 13 + s2 * (2. / 15)) + s8 * (2. / 17);
    lanes result = k * 0.6931471805599453 + s * (low + s8 * high) + (x - x); /* NaN stays NaN */
    return where_less(splat(0), x, result, splat(NAN));
}

#endif

LANES_INLINE double *each(const lanes *x) { return (double *)x; }
/* Both return the bound when x is NaN. */
LANES_INLINE lanes at_least(lanes x, double bound) { return where_less(splat(bound), x, x, splat(bound)); }
LANES_INLINE lanes at_most(lanes x, double bound) { return where_less(x, splat(bound), x, splat(bound)); }
LANES_INLINE lanes vabs(lanes x) { return where_less(x, splat(0), -x, x); }
/* weight * x, and exactly 0 where the weight is 0, whatever x holds. */
LANES_INLINE lanes weigh(lanes weight, lanes x) { return where_less(splat(0), weight, weight * x, splat(0)); }

LANES_INLINE double total(lanes x) {
    double sum = 0;
    for (int i = 0; i < LANES; i++) sum += each(&x)[i];
    return sum;
}

/* Phi(-t) exp(t^2 / 2) for t in [0, 46]: a Chebyshev fit in y = 4 / (4 + t), good to 1e-11. */
LANES_INLINE lanes scaled_normal_tail(lanes t) {
    static const double c[16] = {
        0.18882128260387157, 0.15197416048650916, 0.0967843501940862,
        0.04663046481964797, 0.015099143516815126, 0.0018850423328225288,
        -0.0008699208892203375, -0.00040767187007891844, 3.332299350046441e-05,
        5.765854933705526e-05, -4.313396708498169e-07, -8.558594453979998e-06,
        8.526329515346608e-08, 1.2274452087506546e-06, -4.782924147513163e-08,
        -1.0768283101952119e-07,
    };
    lanes y = 4 / (4 + t), s = 2 * y - 1, s2 = s * s, s4 = s2 * s2, sum = splat(0);
    for (int i = 12; i >= 0; i -= 4)
        sum = sum * s4 + (c[i] + s * c[i + 1] + s2 * (c[i + 2] + s * c[i + 3]));
    return y * sum;
}

/* Where each lane falls in a table of piecewise cubics, and one cubic for each lane. */
typedef struct { lanes fraction; int offset[LANES]; } Spot;
typedef struct { lanes c0, c1, c2, c3; } Cubic;

#if LANES == 4

LANES_INLINE lanes vsqrt(lanes x) { return _mm256_sqrt_pd(x); }

LANES_INLINE void split_position(lanes position, int stride, Spot *spot) {
    __m128i cell = _mm256_cvttpd_epi32(position);
    spot->fraction = position - _mm256_cvtepi32_pd(cell);
    _mm_storeu_si128((__m128i *)spot->offset, _mm_mullo_epi32(cell, _mm_set1_epi32(stride)));
}

LANES_INLINE Cubic gather(const double *table, const Spot *spot) {
    const double *a = table + spot->offset[0], *b = table + spot->offset[1];
    const double *c = table + spot->offset[2], *d = table + spot->offset[3];
    __m256d ac = _mm256_loadu2_m128d(c, a), bd = _mm256_loadu2_m128d(d, b);
    __m256d ac2 = _mm256_loadu2_m128d(c + 2, a + 2), bd2 = _mm256_loadu2_m128d(d + 2, b + 2);
    return (Cubic){_mm256_unpacklo_pd(ac, bd), _mm256_unpackhi_pd(ac, bd),
                   _mm256_unpacklo_pd(ac2, bd2), _mm256_unpackhi_pd(ac2, bd2)};
}

LANES_INLINE void scatter(double *table, const Spot *spot, lanes c0, lanes c1, lanes c2, lanes c3) {
    __m256d even = _mm256_unpacklo_pd(c0, c1), odd = _mm256_unpackhi_pd(c0, c1);
    __m256d even2 = _mm256_unpacklo_pd(c2, c3), odd2 = _mm256_unpackhi_pd(c2, c3);
    *(lanes *)(table + spot->offset[0]) += _mm256_permute2f128_pd(even, even2, 0x20);
    *(lanes *)(table + spot->offset[1]) += _mm256_permute2f128_pd(odd, odd2, 0x20);
    *(lanes *)(table + spot->offset[2]) += _mm256_permute2f128_pd(even, even2, 0x31);
    *(lanes *)(table + spot->offset[3]) += _mm256_permute2f128_pd(odd, odd2, 0x31);
}

#else

LANES_INLINE lanes vsqrt(lanes x) {
    for (int i = 0; i < LANES; i++) each(&x)[i] = sqrt(each(&x)[i]);
    return x;
}

LANES_INLINE void split_position(lanes position, int stride, Spot *spot) {
    for (int i = 0; i < LANES; i++) {
        int cell = (int)each(&position)[i];
        each(&spot->fraction)[i] = each(&position)[i] - cell;
        spot->offset[i] = cell * stride;
    }
}

LANES_INLINE Cubic gather(const double *table, const Spot *spot) {
    Cubic cubic;
    for (int i = 0; i < LANES; i++) {
        const double *cell = table + spot->offset[i];
        each(&cubic.c0)[i] = cell[0], each(&cubic.c1)[i] = cell[1];
        each(&cubic.c2)[i] = cell[2], each(&cubic.c3)[i] = cell[3];
    }
    return cubic;
}

LANES_INLINE void scatter(double *table, const Spot *spot, lanes c0, lanes c1, lanes c2, lanes c3) {
    for (int i = 0; i < LANES; i++) {
        double *cell = table + spot->offset[i];
        cell[0] += each(&c0)[i], cell[1] += each(&c1)[i];
        cell[2] += each(&c2)[i], cell[3] += each(&c3)[i];
    }
}

#endif

/* Whether this CPU can run the vector build. */
static inline int cpu_runs_vector_build(void) {
#if defined(__x86_64__) && defined(__GNUC__)
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 1;
#endif
}

#endif
