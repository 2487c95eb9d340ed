/* The entries of _graph/table.py, and the bounds that _graph/function.py derives from them, with its reasons.
 * A function that is not in FUNCTIONS needs nothing here: graphs that use it go through NumPy. */

#define TURN (2 * M_PI)
#define FAR 1e7 /* beyond this a wave's tangencies cannot be located */
#define MOST_POINTS (4 + MOST_KINKS)

/* |f(x) - slope * x - offset| <= gap */
typedef struct {
    Vector slope, offset, gap;
} Line;

INLINE double exponent_of(const Function *f) { return f->parameter[0] / f->parameter[1]; }
INLINE Vector step_of(Vector x) { return choose(x > 0, splat(1), choose(x < 0, ZERO, 0.5 + 0 * x)); }

static Vector value_of(const Function *f, Vector x) {
    double a = f->parameter[0], b = f->parameter[1];
    switch (f->code) {
    case F_relu: return greater(ZERO, x);
    case F_abs: return magnitude(x);
    case F_leaky_relu: return choose(x > 0, x, a * x);
    case F_clip: return lesser(splat(b), greater(splat(a), x));
    case F_tanh: return tanh_of(x);
    case F_sigmoid: return sigmoid_of(x);
    case F_sin: return by_lane(sin, x);
    case F_cos: return by_lane(cos, x);
    case F_power: return power_of(x, exponent_of(f));
    case F_tan: return by_lane(tan, x);
    case F_asin: return by_lane(asin, x);
    case F_acos: return by_lane(acos, x);
    case F_atan: return by_lane(atan, x);
    case F_sinh: return by_lane(sinh, x);
    case F_cosh: return by_lane(cosh, x);
    case F_exp: return by_lane(exp, x);
    case F_log: return by_lane(log, x);
    case F_softplus: return by_lane(softplus, x);
    case F_elu: return choose(x > 0, x, a * by_lane(expm1, lesser(ZERO, x)));
    case F_step: return step_of(x);
    default: return 0 * x;
    }
}

/* The derivative, from x and y = f(x). It only chooses a slope, so no bound rests on it. */
static Vector rate_of(const Function *f, Vector x, Vector y) {
    double a = f->parameter[0], b = f->parameter[1];
    switch (f->code) {
    case F_abs: return 2 * step_of(x) - 1;
    case F_leaky_relu: return a + (1 - a) * step_of(x);
    case F_clip: return step_of(x - a) - step_of(x - b);
    case F_power: return exponent_of(f) * power_of(x, exponent_of(f) - 1);
    case F_tan: return 1 + y * y;
    case F_asin: return 1 / root(1 - x * x);
    case F_acos: return -1 / root(1 - x * x);
    case F_atan: return 1 / (1 + x * x);
    case F_sinh: return by_lane(cosh, x);
    case F_cosh: return by_lane(sinh, x);
    case F_exp: return y;
    case F_log: return 1 / x;
    case F_softplus: return sigmoid_of(x);
    case F_elu: return choose(x > 0, splat(1), y + a);
    default: return ZERO;
    }
}

static Mask is_defined(const Function *f, Interval x) {
    Mask nonzero = (x.low > 0) | (x.high < 0);
    switch (f->code) {
    case F_power:
        if (f->parameter[1] == 1) return f->parameter[0] < 0 ? nonzero : ALL;
        return f->parameter[0] < 0 ? x.low > 0 : x.low >= 0;
    case F_tan: {
        Vector size = greater(x.high, -x.low), first = by_lane(cos, x.low), last = by_lane(cos, x.high);
        Mask clear = lesser(magnitude(first), magnitude(last)) > 8 * EPS * size;
        return clear & (size < FAR) & (x.high - x.low < M_PI) & (first * last > 0);
    }
    case F_asin:
    case F_acos: return (x.low >= -1) & (x.high <= 1);
    case F_log: return x.low > 0;
    case F_impulse: return nonzero;
    default: return ALL;
    }
}

static Vector exact_power(Vector x, double count) {
    Vector y = x;
    for (int k = 1; k < count; k++) y = exact_product(y, x);
    return y;
}

/* Where y = f(x) is known to be free of rounding. */
static Mask is_exact(const Function *f, Vector x, Vector y) {
    double above = f->parameter[0], below = f->parameter[1];
    switch (f->code) {
    case F_acos:
    case F_log: return (x == 1) & (y == 0);
    case F_power:
        if (fmax(fabs(above), below) > 4) return (x == 0) | (magnitude(x) == 1);
        x = exact_power(x, fabs(above)), y = exact_power(y, below);
        return above > 0 ? x == y : exact_product(x, y) == 1;
    default: return (x == 0) & ((y == 0) | (y == 1));
    }
}

/* The positive solution of sech(x)^2 = height. It is off by a few ulps of 1 + x, and at a tangency such a miss
 * costs only its square. */
INLINE Vector bell_point(Vector height) { return log_of((1 + root(1 - height)) / root(height)); }

/* Points that include the extreme solutions of f'(x) = slope in the interval. Returns their number. */
static int tangencies(const Function *f, Vector slope, Interval x, Vector *points) {
    Vector *point = points;
    switch (f->code) {
    case F_sin:
    case F_cos: {
        /* The first and the last peak, and likewise troughs. One that is miscounted is within a few ulps of an
         * end, which then stands for it: the deviation changes by the same amount from each to the next. */
        Vector angle = by_lane(acos, slope);
        for (int sign = -1; sign <= 1; sign += 2) {
            Vector base = (double)sign * angle - (f->code == F_cos ? M_PI_2 : 0);
            *point++ = base + TURN * by_lane(ceil, (x.low - base) / TURN);
            *point++ = base + TURN * by_lane(floor, (x.high - base) / TURN);
        }
        return 4;
    }
    case F_tan: {
        Vector centre = M_PI * by_lane(rint, (x.low + x.high) / TURN), angle = by_lane(atan, root(slope - 1));
        points[0] = centre - angle, points[1] = centre + angle;
        return 2;
    }
    case F_cosh: *point = by_lane(asinh, slope); return 1;
    case F_exp: *point = by_lane(log, slope); return 1;
    case F_log: *point = 1 / slope; return 1;
    case F_softplus: *point = by_lane(log, slope) - by_lane(log1p, -slope); return 1;
    case F_elu: *point = by_lane(log, slope / f->parameter[0]); return 1;
    /* The rest come in mirrored pairs. */
    case F_tanh: *point = bell_point(slope); break;
    case F_sigmoid: *point = 2 * bell_point(4 * slope); break;
    case F_power:
        *point = power_of(magnitude(slope / exponent_of(f)), f->parameter[1] / (f->parameter[0] - f->parameter[1]));
        break;
    case F_asin:
    case F_acos: *point = root(1 - 1 / slope) * root(1 + 1 / slope); break;
    case F_atan: *point = root(1 - slope) / root(slope); break;
    case F_sinh: *point = by_lane(acosh, slope); break;
    default: return 0;
    }
    points[1] = -points[0];
    return 2;
}

/* NaN becomes the lower end. */
INLINE Vector clipped(Vector point, Interval x) { return lesser(greater(point, x.low), x.high); }

/* Whether a wave may pass `phase`, give or take whole turns. Within FAR the quotients are good to 1e-9. */
INLINE Mask passes(Interval x, double phase) {
    Vector first = (x.low - phase) * (1 / TURN) - 4e-9, last = (x.high - phase) * (1 / TURN) + 4e-9;
    Vector nearest = (0.5 * (first + last) + ROUNDER) - ROUNDER;
    return ((first <= nearest) & (nearest <= last)) | (greater(x.high, -x.low) > FAR);
}

/* Function.range. Both ends are NaN where the function may be undefined. */
static Interval range_of(const Function *f, Interval x, bool sharp) {
    Vector points[3] = {x.low, x.high, clipped(ZERO, x)};
    bool turns = f->code == F_abs || f->code == F_leaky_relu || f->code == F_elu || f->code == F_cosh || f->code == F_power;
    bool exact = f->code == F_relu || f->code == F_abs || f->code == F_clip;
    Interval y = {splat(INFINITY), splat(-INFINITY)};
    for (int k = 0; k < 2 + turns; k++) {
        Vector value = value_of(f, points[k]), pad = ZERO;
        if (!exact) pad = f->ulps * EPS * magnitude(value) + only(points[k] != 0, splat(TINY));
        if (!exact && sharp) pad = only(~is_exact(f, points[k], value), pad);
        y = (Interval){minimum(y.low, value - pad), maximum(y.high, value + pad)};
    }
    if (f->code == F_sin || f->code == F_cos) {
        double peak = f->code == F_sin ? M_PI_2 : 0;
        y = (Interval){choose(passes(x, peak - M_PI), splat(-1), y.low), choose(passes(x, peak), splat(1), y.high)};
    }
    Mask lost = ~is_defined(f, x) | (x.low != x.low) | (x.high != x.high);
    return (Interval){unless(lost, greater(splat(f->least), y.low)), unless(lost, lesser(splat(f->greatest), y.high))};
}

/* Function.line: f(x) - slope * x is extreme at an end, at a kink, or where f'(x) = slope. */
static Line chord_line(const Function *f, Interval x) {
    Vector first = value_of(f, x.low), last = value_of(f, x.high), slope = (last - first) / (x.high - x.low);
    Mask brief = (x.high - x.low) * 1e7 <= magnitude(x.low) + 1e-2; /* the chord's slope would be noise */
    if (any(brief)) {
        Vector tangent = rate_of(f, x.high, last);
        slope = choose(brief, only(is_finite(tangent), tangent), slope);
    }
    Vector points[MOST_POINTS], left = first - slope * x.low, right = last - slope * x.high;
    Vector low = minimum(left, right), high = maximum(left, right);
    int count = tangencies(f, slope, x, points);
    for (int k = 0; k < f->kinks; k++) points[count++] = splat(f->kink[k]);
    for (int k = 0; k < count; k++) {
        Vector point = clipped(points[k], x), inner = value_of(f, point) - slope * point;
        low = minimum(low, inner), high = maximum(high, inner);
    }
    Vector reach = greater(x.high, -x.low), size = maximum(high, -low) + 2 * magnitude(slope) * (reach + 1e-280);
    Vector pad = f->ulps * EPS * size + TINY;
    if (f->code == F_sin || f->code == F_cos) pad += (8 * EPS * reach) * (8 * EPS * reach);
    low = unless(~is_defined(f, x), low - pad), high += pad;
    return (Line){slope, 0.5 * (low + high), (0.5 + EPS) * (high - low) + EPS * magnitude(high)};
}

INLINE Line either(Mask where, Line yes, Line no) {
    return (Line){choose(where, yes.slope, no.slope), choose(where, yes.offset, no.offset), choose(where, yes.gap, no.gap)};
}

/* Rectifier.line: for any slope s in [0, 1], 0 <= relu(x) - s x <= max(s * below, (1 - s) * above). */
INLINE Line rectifier_line(Interval x) {
    Vector above = greater(ZERO, x.high), below = greater(ZERO, -x.low), slope = above / (above + below + 1e-300);
    Vector half = greater(below * slope, above * (1 - slope)) * (0.5 + 2 * EPS);
    return (Line){slope, half, half};
}

/* Square.line */
INLINE Line square_line(Interval x) {
    Ball ball = around(x);
    Vector square = ball.centre * ball.centre, half = 0.5 * ball.radius * ball.radius;
    return (Line){2 * ball.centre, half - square, half + 4 * EPS * (half + square) + TINY};
}

/* Smooth.line: on a short interval, Taylor's theorem and Chebyshev's polynomials. `fourth` is a bound. */
INLINE Line taylor_line(const Function *f, Ball x) {
    Vector value, first, second, third, fourth;
    if (f->code == F_tanh) {
        value = tanh_of(x.centre), first = 1 - value * value;
        second = -2 * value * first, third = first * (4 - 6 * first), fourth = 10 * first;
    } else if (f->code == F_sigmoid) {
        value = sigmoid_of(x.centre), first = value - value * value;
        second = first * (1 - 2 * value), third = first * (1 - 6 * first), fourth = 1.25 * first;
    } else {
        Vector sine = by_lane(sin, x.centre), cosine = by_lane(cos, x.centre);
        value = f->code == F_sin ? sine : cosine, first = f->code == F_sin ? cosine : -sine;
        second = -value, third = -first, fourth = splat(1);
    }
    Vector square = x.radius * x.radius, slope = first + third * square * 0.125, bend = second * square * 0.25;
    Vector gap = magnitude(bend) + (magnitude(third) + fourth * x.radius) * square * x.radius * (1.0 / 24);
    Vector shift = slope * x.centre;
    return (Line){slope, value + bend - shift, gap + 4 * f->ulps * EPS * (1 + magnitude(shift))};
}

INLINE Line smooth_line(const Function *f, Interval x) {
    bool wave = f->code == F_sin || f->code == F_cos;
    Ball ball = around(x);
    Mask brief = ball.radius <= (wave ? 0.5 : f->code == F_tanh ? 0.1 : 0.2);
    if (!any(~brief)) return taylor_line(f, ball);
    Line line = chord_line(f, x);
    if (wave) line = either(line.gap >= 1, (Line){ZERO, ZERO, splat(1)}, line);
    return any(brief) ? either(brief, taylor_line(f, ball), line) : line;
}

/* The gap is NaN where the function may be undefined. */
INLINE Line line_of(const Function *f, Interval x) {
    if (f->code == F_relu) return rectifier_line(x);
    if (f->code == F_tanh || f->code == F_sigmoid || f->code == F_sin || f->code == F_cos) return smooth_line(f, x);
    return f->code == F_power && f->parameter[0] == 2 && f->parameter[1] == 1 ? square_line(x) : chord_line(f, x);
}
