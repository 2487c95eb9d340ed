/* The activations, on whole vectors, and the maths library, one lane at a time. */

#define LN2_HIGH 0x1.62e42feep-1 /* it has 32 bits, so its product with an exponent is exact */
#define LN2_LOW 0x1.a39ef35793c76p-33
#define ROUNDER 0x1.8p52 /* adding this leaves the nearest whole number in the last bits */

/* exp(x) = scale * (1 + result), for |x| <= 700. With x = k ln 2 + r and |r| < 0.35, the series of exp(r) - 1
 * to the 13th power misses under 2^-55 of it. Its later terms are under a fifth of the first, so with its
 * rounding it is within 2 ulps. */
INLINE Vector exp_parts(Vector x, Vector *scale) {
    static const double inverse_factorials[] = {
        1 / 6227020800., 1 / 479001600., 1 / 39916800., 1 / 3628800., 1 / 362880., 1 / 40320.,
        1 / 5040.,       1 / 720.,       1 / 120.,      1 / 24.,      1 / 6.,      1 / 2.};
    Vector shifted = madd(x, splat(M_LOG2E), splat(ROUNDER)), k = shifted - ROUNDER;
    Vector r = madd(k, splat(-LN2_LOW), madd(k, splat(-LN2_HIGH), x)), square = r * r;
    Vector odd = splat(inverse_factorials[0]), even = splat(inverse_factorials[1]);
    for (int term = 2; term < 12; term += 2) {
        odd = madd(odd, square, splat(inverse_factorials[term]));
        even = madd(even, square, splat(inverse_factorials[term + 1]));
    }
    *scale = (Vector)(((Bits)shifted + 1023) << 52);
    return madd(madd(odd, r, even), square, r);
}

/* Within 8 ulps: e / (e + 2) magnifies no error of e = exp(2 |x|) - 1. From 20 on, 1 is the nearest float. */
INLINE Vector tanh_of(Vector x) {
    Vector scale, part = exp_parts(2 * lesser(splat(20), magnitude(x)), &scale);
    Vector e = madd(scale, part, scale - 1);
    return (Vector)((Mask)(e / (e + 2)) | ((Mask)x & INT64_MIN));
}

/* Within 4 ulps, or below 1e-300. */
INLINE Vector sigmoid_of(Vector x) {
    Vector scale, part = exp_parts(greater(splat(-700), lesser(splat(700), -x)), &scale);
    return only(~(x < -700), 1 / (1 + madd(scale, part, scale)));
}

/* Within a few ulps, for x >= 1; NaN if x is not finite. It is k ln 2 + 2 atanh(s), with |s| < 0.172. */
INLINE Vector log_of(Vector x) {
    Bits biased = (Bits)(x * M_SQRT2) >> 52;
    Vector k = (Vector)(biased + (Bits)splat(ROUNDER)) - (ROUNDER + 1023);
    Vector m = (Vector)((Bits)x - ((biased - 1023) << 52)), s = (m - 1) / (m + 1), sum = ZERO;
    for (int power = 21; power > 0; power -= 2) sum = madd(sum, s * s, splat(2.0 / power));
    return madd(k, splat(M_LN2), sum * s) + 0 * x;
}

/* A lane that repeats its neighbour, as spare ones do, is not computed again. */
INLINE Vector by_lane(double (*f)(double), Vector x) {
    Vector y = splat(f(x[0]));
    for (int lane = 1; lane < LANES; lane++) y[lane] = ((Bits)x)[lane] == ((Bits)x)[lane - 1] ? y[lane - 1] : f(x[lane]);
    return y;
}

static Vector power_of(Vector x, double exponent) {
    if (exponent == 0.5) return root(x);
    if (exponent == -0.5) return 1 / root(x);
    if (fabs(exponent) <= 4 && exponent == (int)exponent) { /* at most seven roundings */
        Vector base = exponent < 0 ? 1 / x : x, y = splat(1);
        for (int k = 0; k < fabs(exponent); k++) y *= base;
        return y;
    }
    EACH_LANE(lane) x[lane] = pow(x[lane], exponent);
    return x;
}

static double softplus(double x) { return x > 0 ? x + log1p(exp(-x)) : log1p(exp(x)); }
