/* Interval arithmetic, as in _graph/intervals.py. An entry's bounds are the first two of its `stride` vectors. */

#define MOST_EXACT_TERMS 8

INLINE Interval bounds_at(const Vector *tape, Index stride, Index entry) {
    return (Interval){tape[entry * stride], tape[entry * stride + 1]};
}

/* The ends of a row whose real weights are known, where they are floats. They are NaN elsewhere. */
static Interval exact_row(const Node *node, Index r, const Vector *tape, Index stride) {
    const double *ratios = node->ratios + r * (node->count + 2);
    Vector divisor = splat(ratios[node->count + 1]);
    Interval sum = {splat(ratios[node->count]), splat(ratios[node->count])};
    for (Index k = 0, terms = 0; k < node->count; k++) {
        if (ratios[k] == 0) continue;
        if (++terms > MOST_EXACT_TERMS) return (Interval){splat(NAN), splat(NAN)};
        Interval x = bounds_at(tape, stride, node->sources[k]);
        sum.low = exact_sum(sum.low, exact_product(splat(ratios[k]), ratios[k] > 0 ? x.low : x.high));
        sum.high = exact_sum(sum.high, exact_product(splat(ratios[k]), ratios[k] > 0 ? x.high : x.low));
    }
    Vector low = sum.low / divisor, high = sum.high / divisor;
    return (Interval){unless(exact_product(low, divisor) != sum.low, low), unless(exact_product(high, divisor) != sum.high, high)};
}

/* Each end is moved by the rounding of its sum and of its weights, but not past zero if no term is. */
INLINE Interval bound_row(const Node *node, Index r, const Vector *tape, Index stride) {
    Row row = row_of(node, r);
    Vector bias = splat(node->bias[r]), low_size = magnitude(bias), high_size = low_size;
    Interval sum = {bias, bias}, signs = sum;
    for (Index k = 0; k < row.count; k++) {
        Interval x = bounds_at(tape, stride, row.entries[k]);
        if (row.weights[k] < 0) x = (Interval){-x.high, -x.low};
        else if (row.weights[k] == 0) continue;
        Vector weight = splat(fabs(row.weights[k]));
        sum = (Interval){madd(weight, x.low, sum.low), madd(weight, x.high, sum.high)};
        low_size = madd(weight, magnitude(x.low), low_size), high_size = madd(weight, magnitude(x.high), high_size);
        signs = (Interval){lesser(signs.low, x.low), greater(signs.high, x.high)};
    }
    double rounding = (row.count + WEIGHT_ULPS + 3) * EPS;
    Vector low = sum.low - (rounding * low_size + TINY), high = sum.high + (rounding * high_size + TINY);
    low = choose(signs.low >= 0, greater(ZERO, low), low), high = choose(signs.high <= 0, lesser(ZERO, high), high);
    if (node->sharp && node->ratios) {
        Interval exact = exact_row(node, r, tape, stride);
        low = greater(exact.low, low), high = lesser(exact.high, high);
    }
    return (Interval){low, high};
}

/* For finite bounds. */
INLINE Interval product_of(Interval a, Interval b) {
    Vector p = a.low * b.low, q = a.low * b.high, r = a.high * b.low, s = a.high * b.high;
    Vector low = lesser(lesser(p, q), lesser(r, s)), high = greater(greater(p, q), greater(r, s));
    low -= EPS * magnitude(low) + TINY, high += EPS * magnitude(high) + TINY;
    Mask alike = ((a.low >= 0) & (b.low >= 0)) | ((a.high <= 0) & (b.high <= 0));
    Mask unlike = ((a.low >= 0) & (b.high <= 0)) | ((a.high <= 0) & (b.low >= 0));
    return (Interval){choose(alike, greater(ZERO, low), low), choose(unlike, lesser(ZERO, high), high)};
}

static Interval sharp_product_of(Interval a, Interval b) {
    Interval y = {splat(INFINITY), splat(-INFINITY)};
    for (int corner = 0; corner < 4; corner++) {
        Vector p = corner & 1 ? a.high : a.low, q = corner & 2 ? b.high : b.low, exact = exact_product(p, q);
        Interval padded = product_of((Interval){p, p}, (Interval){q, q});
        y = (Interval){minimum(y.low, greater(exact, padded.low)), maximum(y.high, lesser(exact, padded.high))};
    }
    return y;
}

INLINE Interval bound_product(const Node *node, Index r, const Vector *tape, Index stride) {
    Interval a = bounds_at(tape, stride, node->sources[r]), b = bounds_at(tape, stride, node->sources[node->size + r]);
    Interval y = node->sharp ? sharp_product_of(a, b) : product_of(a, b);
    Mask lost = ~is_finite((a.high - a.low) + (b.high - b.low));
    return (Interval){unless(lost, y.low), unless(lost, y.high)};
}

/* Bound the whole tape, from its inputs. Returns the lanes in which some entry is undefined or infinite. */
static Mask bound_tape(const Program *program, Vector *tape) {
    Vector spoiled = ZERO;
    for (const Node *node = program->nodes; node < program->nodes + program->count; node++)
        for (Index r = 0; r < node->size; r++) {
            Interval y = node->kind == AFFINE    ? bound_row(node, r, tape, 2)
                         : node->kind == PRODUCT ? bound_product(node, r, tape, 2)
                                                 : range_of(&node->function, bounds_at(tape, 2, node->sources[r]), node->sharp);
            tape[2 * (node->start + r)] = y.low, tape[2 * (node->start + r) + 1] = y.high;
            spoiled += 0 * y.low + 0 * y.high;
        }
    return spoiled != 0;
}

static void run_intervals(const Job *job, Index task, void *scratch) {
    const Program *program = job->program;
    Index first = task * LANES, left = SIZE(job, 'c') - first;
    Vector *tape = scratch;
    for (int side = 0; side < 2; side++)
        for (Index i = 0; i < program->inputs; i++)
            tape[2 * i + side] = gather(at(&job->arrays[side], i, first, 0), job->arrays[side].stride[1], left);
    Mask lost = bound_tape(program, tape);
    for (int side = 0; side < 2; side++)
        for (Index o = 0; o < program->outputs; o++) {
            const Array *result = &job->arrays[2 + side];
            Vector end = tape[2 * program->output[o] + side];
            scatter(at(result, o, first, 0), result->stride[1], left, program->output[o] < program->inputs ? end : unless(lost, end));
        }
}

static bool plan_intervals(Job *job) {
    job->run = run_intervals, job->tasks = ceiling_of(SIZE(job, 'c'), LANES);
    job->scratch = 2 * job->program->size * sizeof(Vector);
    job->cost = 50 + 1.5 * job->program->weights + 10.0 * job->program->size;
    return true;
}
