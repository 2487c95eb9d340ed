/* Vectors of LANES floats. Each lane is a cell, and no lane's result depends on its neighbours.
 *
 * The compiler fuses nothing by itself (-ffp-contract=off), because the tests for exactness need each rounding.
 * Only `madd` may round once instead of twice, and every bound allows for either. */

typedef double Vector __attribute__((vector_size(8 * LANES)));
typedef int64_t Mask __attribute__((vector_size(8 * LANES))); /* all ones where a comparison holds */
typedef uint64_t Bits __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE(lane) for (int lane = 0; lane < LANES; lane++)

#define ZERO ((Vector){0})
#define ALL (~(Mask){0})

INLINE Vector splat(double x) { return x - ZERO; }
INLINE Vector choose(Mask where, Vector yes, Vector no) { return (Vector)((where & (Mask)yes) | (~where & (Mask)no)); }
INLINE Vector only(Mask where, Vector x) { return (Vector)(where & (Mask)x); }
INLINE Vector magnitude(Vector x) { return (Vector)((Mask)x & INT64_MAX); }

/* `greater` and `lesser` give their second argument if either is NaN. `load_some` pads with zeros. */
#if LANES == 8
INLINE Vector madd(Vector a, Vector b, Vector c) { return _mm512_fmadd_pd(a, b, c); }
INLINE Vector greater(Vector a, Vector b) { return _mm512_max_pd(a, b); }
INLINE Vector lesser(Vector a, Vector b) { return _mm512_min_pd(a, b); }
INLINE Vector root(Vector x) { return _mm512_sqrt_pd(x); }
INLINE bool any(Mask where) { return _mm512_movepi64_mask((__m512i)where); }
INLINE double total(Vector x) { return _mm512_reduce_add_pd(x); }
INLINE __mmask8 leading(Index count) { return (1u << count) - 1; }
INLINE Vector load_some(const double *from, Index count) {
    return count >= LANES ? _mm512_loadu_pd(from) : _mm512_maskz_loadu_pd(leading(count), from);
}
INLINE void store_some(double *to, Index count, Vector x) {
    if (count >= LANES) _mm512_storeu_pd(to, x);
    else _mm512_mask_storeu_pd(to, leading(count), x);
}
#elif LANES == 4
INLINE Vector madd(Vector a, Vector b, Vector c) { return _mm256_fmadd_pd(a, b, c); }
INLINE Vector greater(Vector a, Vector b) { return _mm256_max_pd(a, b); }
INLINE Vector lesser(Vector a, Vector b) { return _mm256_min_pd(a, b); }
INLINE Vector root(Vector x) { return _mm256_sqrt_pd(x); }
INLINE bool any(Mask where) { return _mm256_movemask_pd((Vector)where); }
INLINE double total(Vector x) { return (x[0] + x[2]) + (x[1] + x[3]); }
INLINE __m256i leading(Index count) { return (__m256i)((Mask){0, 1, 2, 3} < count); }
INLINE Vector load_some(const double *from, Index count) {
    return count >= LANES ? _mm256_loadu_pd(from) : _mm256_maskload_pd(from, leading(count));
}
INLINE void store_some(double *to, Index count, Vector x) {
    if (count >= LANES) _mm256_storeu_pd(to, x);
    else for (Index lane = 0; lane < count; lane++) to[lane] = x[lane];
}
#else
INLINE Vector madd(Vector a, Vector b, Vector c) { return a * b + c; }
INLINE Vector greater(Vector a, Vector b) { return choose(a > b, a, b); }
INLINE Vector lesser(Vector a, Vector b) { return choose(a < b, a, b); }
INLINE Vector root(Vector x) { return (Vector){sqrt(x[0]), sqrt(x[1])}; }
INLINE bool any(Mask where) { return where[0] | where[1]; }
INLINE double total(Vector x) { return x[0] + x[1]; }
INLINE Vector load_some(const double *from, Index count) { return (Vector){from[0], count > 1 ? from[1] : 0}; }
INLINE void store_some(double *to, Index count, Vector x) {
    to[0] = x[0];
    if (count > 1) to[1] = x[1];
}
#endif

/* These two give NaN if either argument is. */
INLINE Vector maximum(Vector a, Vector b) { return choose(a != a, a, greater(a, b)); }
INLINE Vector minimum(Vector a, Vector b) { return choose(a != a, a, lesser(a, b)); }

INLINE Mask is_finite(Vector x) { return magnitude(x) < INFINITY; }
INLINE Vector unless(Mask lost, Vector x) { return choose(lost, splat(NAN), x); }

/* `count` cells, `stride` apart. Spare lanes repeat the last cell, so they take no branch that it does not. */
INLINE Vector gather(const double *from, Index stride, Index count) {
    if (count >= LANES && stride == 1) return load_some(from, LANES);
    if (count == 1) return splat(*from);
    Vector x = ZERO;
    EACH_LANE(lane) x[lane] = from[(lane < count ? lane : count - 1) * stride];
    return x;
}

INLINE void scatter(double *to, Index stride, Index count, Vector x) {
    if (stride == 1) store_some(to, count, x);
    else for (Index lane = 0; lane < count && lane < LANES; lane++) to[lane * stride] = x[lane];
}

INLINE Index ceiling_of(Index count, Index each) { return (count + each - 1) / each; }

typedef struct {
    Vector low, high;
} Interval;

typedef struct {
    Vector centre, radius;
} Ball;

/* As `middle` in _arrays.py. */
INLINE Ball around(Interval x) {
    Vector centre = choose(x.low == x.high, x.low, 0.5 * x.low + 0.5 * x.high);
    return (Ball){centre, greater(x.high - centre, centre - x.low) * (1 + 2 * EPS)};
}

/* As in _graph/exact.py: the result where it is free of rounding, and NaN elsewhere. */
INLINE Vector exact_sum(Vector a, Vector b) {
    Vector sum = a + b;
    return unless(~((sum - a == b) & (sum - b == a)), sum);
}

static Vector exact_product(Vector a, Vector b) {
    Vector product = a * b, a0 = a * (0x1p27 + 1), b0 = b * (0x1p27 + 1);
    Vector a1 = a0 - (a0 - a), b1 = b0 - (b0 - b), a2 = a - a1, b2 = b - b1;
    Vector lost = a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2;
    return unless(~((lost == 0) & ((magnitude(product) > 1e-250) | (a == 0) | (b == 0))), product);
}
