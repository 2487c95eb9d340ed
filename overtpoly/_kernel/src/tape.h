/* The forward and the backward pass of _step/linearization.py, whose docstring has the argument.
 *
 * Two things differ. A ReLU that is off is exactly zero, so products skip it. And a cell in which any entry is
 * undefined or near overflow is lost as a whole, so nothing else needs to mind NaN.
 *
 * A lone cell would leave all lanes but one idle. So it is *packed*: every lane holds the same numbers, but for
 * its generators, which run along the lanes. */

#define LARGE_GAP 0.05 /* these four are those of _step/linearization.py */
#define FEW 8
#define NOTABLE 0.1
#define ROUNDING_ALONE 1e-9

/* The vectors of an entry. Those that go through a matrix's magnitudes stand together, and so do those that go
 * through the matrix. MIDDLE and RADIUS are LOWER and UPPER in the form that a dense product needs. */
enum { LOWER, UPPER, SPREAD, ERROR, SLOPE, OTHER_SLOPE, SLACK, SIZE, RADIUS, MIDDLE, CENTRE, GENERATORS };

typedef struct {
    const Program *program;
    Vector *entries, *adjoint;
    Index stride, *room;
    bool packed;
    Index given, count;       /* vectors of generators: the domain's, and those in use in any lane */
    Index most, each;         /* generators: the limit, and the most that one layer may add */
    Vector used;              /* those in use in each lane */
    Vector spoiled;           /* zero, or NaN in a lane that is lost */
    double rounding;
    bool intervals; /* follow them at every node */
} Tape;

INLINE Vector *entry_at(const Tape *tape, Index entry) { return tape->entries + entry * tape->stride; }
INLINE Interval interval_of(const Vector *entry) { return (Interval){entry[LOWER], entry[UPPER]}; }

INLINE Index vectors_for(bool packed, Index generators) { return packed ? ceiling_of(generators, LANES) : generators; }

/* From sums over the vectors of generators, to sums over the generators. */
INLINE Vector unpacked(const Tape *tape, Vector sums) { return tape->packed ? splat(total(sums)) : sums; }

/* Keep what both the entry's bounds and these allow. NaN allows all. If nothing is left, any bounds are right. */
INLINE void confine(Vector *entry, Interval bounds) {
    entry[LOWER] = greater(bounds.low, entry[LOWER]);
    entry[UPPER] = greater(entry[LOWER], lesser(bounds.high, entry[UPPER]));
}

INLINE Interval hull_of(const Vector *entry) { return (Interval){entry[CENTRE] - entry[SPREAD], entry[CENTRE] + entry[SPREAD]}; }

INLINE void bound_by_form(Vector *entry) {
    Interval hull = hull_of(entry);
    entry[LOWER] = hull.low, entry[UPPER] = hull.high;
}

INLINE void measure(const Tape *tape, Vector *entry) {
    Vector spread = ZERO;
    for (Index g = 0; g < tape->count; g++) spread += magnitude(entry[GENERATORS + g]);
    spread = unpacked(tape, spread) + entry[SLACK];
    entry[SIZE] = spread + magnitude(entry[CENTRE]);
    entry[SPREAD] = madd(splat(tape->rounding), entry[SIZE], spread); /* for this sum, and for centre ± spread */
    bound_by_form(entry);
}

/* The factor leaves room for sums of bounds, which are no larger than sums of sizes. */
INLINE void watch(Tape *tape, const Vector *entry) { tape->spoiled += 0 * (8 * (entry[SIZE] + entry[ERROR])); }

/* Positive where an entry's interval is notably within its form. */
INLINE Vector gain_of(const Tape *tape, const Vector *entry) {
    return (2 - NOTABLE) * entry[SPREAD] - (entry[UPPER] - entry[LOWER]) - 4 * tape->rounding * entry[SIZE];
}

/* ---- Forward ---- */

/* From the products with the sources, in the entry's own places. `doubt` is what inexact weights may add. */
INLINE void finish_row(Tape *tape, Vector *entry, double bias, Vector doubt) {
    entry[CENTRE] += bias;
    entry[ERROR] = tape->rounding * (entry[SIZE] + (fabs(bias) + TINY / EPS)) + doubt;
    entry[SLACK] += entry[ERROR];
    measure(tape, entry);
    watch(tape, entry);
}

static void forward_sparse(Tape *tape, const Node *node) {
    for (Index r = 0; r < node->size; r++) {
        Row row = row_of(node, r);
        Vector *entry = entry_at(tape, node->start + r), slack = ZERO, size = ZERO;
        multiply_row(row, tape->entries + CENTRE, tape->stride, entry + CENTRE, 1 + tape->count);
        for (Index k = 0; k < row.count; k++) {
            const Vector *source = entry_at(tape, row.entries[k]), weight = splat(fabs(row.weights[k]));
            slack = madd(weight, source[SLACK], slack), size = madd(weight, source[SIZE], size);
        }
        entry[SLACK] = slack, entry[SIZE] = size;
        finish_row(tape, entry, node->bias[r], ZERO);
        confine(entry, bound_row(node, r, tape->entries, tape->stride));
    }
}

static void forward_dense(Tape *tape, const Node *node) {
    Picks rows, terms;
    Vector *all = tape->entries, gain = ZERO;
    empty_picks(tape->program, tape->room, &rows, &terms);
    for (Index r = 0; r < node->size; r++) pick(&rows, r * node->count, (node->start + r) * tape->stride);
    for (Index k = 0; k < node->count; k++) {
        const Vector *source = entry_at(tape, node->sources[k]);
        if (any(source[SIZE] != 0)) pick(&terms, k, node->sources[k] * tape->stride);
        /* Among many sources, one that is cut makes no difference. */
        gain = node->count > 2 * FEW ? gain + gain_of(tape, source) : greater(gain_of(tape, source), gain);
    }
    bool by_ends = (node->sharp || node->guarded) && !node->doubt;
    Mask followed = tape->intervals ? ALL : gain > 0;
    bool by_balls = !by_ends && any(followed);
    for (Index k = 0; by_balls && k < terms.count; k++) {
        Vector *source = all + terms.vector[k];
        Ball ball = around(interval_of(source));
        source[MIDDLE] = ball.centre, source[RADIUS] = ball.radius;
    }
    multiply(PLAIN, node->weight, &rows, &terms, all + CENTRE - by_balls, all + CENTRE - by_balls, 1 + tape->count + by_balls);
    multiply(ABSOLUTE, node->weight, &rows, &terms, all + SLACK, all + SLACK, 2 + by_balls);
    if (node->doubt) multiply(PLAIN, node->doubt, &rows, &terms, all + SIZE, all + ERROR, 1);
    for (Index r = 0; r < node->size; r++) {
        Vector *entry = entry_at(tape, node->start + r);
        finish_row(tape, entry, node->bias[r], node->doubt ? entry[ERROR] + node->bias_doubt[r] : ZERO);
        if (by_ends) confine(entry, bound_row(node, r, all, tape->stride));
        if (by_balls) {
            /* A source's |middle| + radius is within a few ulps of its size, so the error covers these sums. */
            Vector middle = entry[MIDDLE] + node->bias[r];
            Vector radius = choose(followed, entry[RADIUS] + entry[ERROR] * (1 + tape->rounding), splat(INFINITY));
            confine(entry, (Interval){middle - radius, middle + radius});
        }
    }
}

/* Give generators of their own to the largest gaps of a layer, which stand in RADIUS. Each lane numbers its own. */
static void promote(Tape *tape, const Node *node, Index index) {
    Vector largest = ZERO, one = splat(1), found;
    for (Index r = 0; r < node->size; r++) largest = greater(entry_at(tape, node->start + r)[RADIUS], largest);
    Vector room = lesser((double)tape->most - tape->used, splat(tape->each));
    Vector threshold = choose(room > 0, LARGE_GAP * largest + TINY, splat(INFINITY));
    do {
        found = ZERO;
        for (Index r = 0; r < node->size; r++) found += only(entry_at(tape, node->start + r)[RADIUS] > threshold, one);
        threshold = choose(found > room, 1.25 * threshold, threshold);
    } while (any(found > room));
    Index before = tape->count;
    EACH_LANE(lane) {
        Index wanted = vectors_for(tape->packed, tape->used[lane] + found[lane]);
        if (wanted > tape->count) tape->count = wanted;
    }
    for (Index e = 0; tape->count > before && e < node->start + node->size; e++)
        if (tape->program->last_reader[e] > index || e >= node->start)
            for (Index g = before; g < tape->count; g++) entry_at(tape, e)[GENERATORS + g] = ZERO;
    for (Index r = 0; r < node->size; r++) {
        Vector *entry = entry_at(tape, node->start + r), gap = entry[RADIUS];
        Mask large = gap > threshold;
        entry[SLACK] += entry[ERROR] - only(large, gap);
        if (!any(large)) continue;
        Index next = tape->used[0];
        if (tape->packed) entry[GENERATORS + next / LANES][next % LANES] = gap[0];
        else EACH_LANE(lane) if (large[lane]) entry[GENERATORS + (Index)tape->used[lane]][lane] = gap[lane];
        tape->used += only(large, one);
    }
}

static void forward_elementwise(Tape *tape, const Node *node, Index index) {
    const Function *f = &node->function;
    bool always = tape->intervals || node->sharp || node->guarded || f->piecewise_linear;
    for (Index r = 0; r < node->size; r++) {
        const Vector *source = entry_at(tape, node->sources[r]);
        Vector *entry = entry_at(tape, node->start + r);
        Interval x = interval_of(source);
        Line line = line_of(f, x);
        for (Index c = CENTRE; c < GENERATORS + tape->count; c++) entry[c] = line.slope * source[c];
        entry[CENTRE] += line.offset;
        Vector steepness = magnitude(line.slope);
        Vector size = madd(steepness, source[SIZE], magnitude(line.offset) + line.gap + TINY / EPS);
        if (f->code == F_relu) size = only(~(x.high <= 0), size); /* where its line is exactly zero */
        Vector error = madd(splat(tape->rounding), size, line.gap);
        entry[SLOPE] = line.slope, entry[SIZE] = size, entry[ERROR] = error;
        entry[SPREAD] = madd(steepness, source[SPREAD], error);
        entry[SLACK] = madd(steepness, source[SLACK], node->buried ? ZERO : error);
        if (node->buried) entry[RADIUS] = line.gap;
        bound_by_form(entry);
        watch(tape, entry);
        if (f->code == F_relu) {
            confine(entry, (Interval){greater(ZERO, x.low), greater(ZERO, x.high)});
            continue;
        }
        Mask followed = always ? ALL : (line.gap > NOTABLE * entry[SPREAD]) | (gain_of(tape, source) > 0);
        if (any(followed)) {
            Interval y = range_of(f, x, node->sharp);
            confine(entry, (Interval){unless(~followed, y.low), unless(~followed, y.high)});
        }
    }
    if (node->buried) promote(tape, node, index);
}

/* For any p and q: a b = q a + p b - p q + (a - p) (b - q). They are the middles of the factors' intervals. */
static void forward_product(Tape *tape, const Node *node) {
    for (Index r = 0; r < node->size; r++) {
        const Vector *a = entry_at(tape, node->sources[r]), *b = entry_at(tape, node->sources[node->size + r]);
        Vector *entry = entry_at(tape, node->start + r);
        Ball p = around(interval_of(a)), q = around(interval_of(b));
        for (Index c = CENTRE; c < GENERATORS + tape->count; c++) entry[c] = madd(q.centre, a[c], p.centre * b[c]);
        Vector corner = p.centre * q.centre, gap = p.radius * q.radius, pm = magnitude(p.centre), qm = magnitude(q.centre);
        entry[CENTRE] -= corner;
        entry[ERROR] = gap + tape->rounding * (qm * a[SIZE] + pm * b[SIZE] + magnitude(corner) + gap + TINY / EPS);
        entry[SLACK] = qm * a[SLACK] + pm * b[SLACK] + entry[ERROR];
        entry[SLOPE] = q.centre, entry[OTHER_SLOPE] = p.centre;
        measure(tape, entry);
        watch(tape, entry);
        confine(entry, bound_product(node, r, tape->entries, tape->stride));
    }
}

/* ---- Backward ---- */

INLINE bool any_nonzero(const Vector *vectors, Index count) {
    Mask found = {0};
    for (Index k = 0; k < count; k++) found |= (Mask)vectors[k];
    return any((Vector)found != 0);
}

INLINE void add_scaled(Vector *to, Vector factor, const Vector *from, Index count) {
    for (Index k = 0; k < count; k++) to[k] = madd(factor, from[k], to[k]);
}

/* Share out part of an entry's error among the sides, by how far each moves one of its sources. */
INLINE void add_blame(Vector *blame, Index axes, const Vector *seed, Index count, Vector error, const Vector *source) {
    Vector share = error / (source[SPREAD] + TINY);
    for (Index o = 0; o < count; o++) {
        if (count > 2 && !any(seed[o] != 0)) continue;
        Vector weight = magnitude(seed[o]) * share;
        for (Index a = 0; a < axes; a++) blame[o * axes + a] = madd(weight, magnitude(source[GENERATORS + a]), blame[o * axes + a]);
    }
}

/* Go back from `count` entries through the first `nodes` nodes. Their slopes in the inputs are left at the start
 * of the adjoint, which has `count` vectors for each entry. `blame` has `axes` vectors for each of them. */
static void substitute(const Tape *tape, const Index *targets, Index count, Index nodes, Vector *errors, Vector *blame, Index axes) {
    const Program *program = tape->program;
    Index size = nodes < program->count ? program->nodes[nodes].start : program->size;
    Vector *adjoint = tape->adjoint;
    memset(adjoint, 0, size * count * sizeof(Vector));
    for (Index o = 0; o < count; o++) adjoint[targets[o] * count + o] = splat(1), errors[o] = ZERO;
    for (Index o = 0; o < count * axes; o++) blame[o] = ZERO;
    while (nodes--) {
        const Node *node = &program->nodes[nodes];
        Picks rows, terms;
        empty_picks(program, tape->room, &rows, &terms);
        for (Index r = 0; r < node->size; r++) {
            const Vector *entry = entry_at(tape, node->start + r), *seed = adjoint + (node->start + r) * count;
            if (!any_nonzero(seed, count)) continue;
            for (Index o = 0; o < count; o++) errors[o] = madd(magnitude(seed[o]), entry[ERROR], errors[o]);
            if (node->row_starts) {
                Row row = row_of(node, r);
                for (Index k = 0; k < row.count; k++) add_scaled(adjoint + row.entries[k] * count, splat(row.weights[k]), seed, count);
            } else if (node->kind == AFFINE) {
                pick(&terms, r * node->count, (node->start + r) * count);
            } else {
                for (Index k = r; k < node->count; k += node->size) {
                    add_scaled(adjoint + node->sources[k] * count, entry[k == r ? SLOPE : OTHER_SLOPE], seed, count);
                    Vector error = node->kind == PRODUCT ? 0.5 * entry[ERROR] : entry[ERROR];
                    if (axes) add_blame(blame, axes, seed, count, error, entry_at(tape, node->sources[k]));
                }
            }
        }
        if (!terms.count) continue;
        for (Index k = 0; k < node->count; k++) /* an input with no size still has a slope */
            if (node->sources[k] < program->inputs || any(entry_at(tape, node->sources[k])[SIZE] != 0))
                pick(&rows, k, node->sources[k] * count);
        multiply(ADDED, node->weight, &rows, &terms, adjoint, adjoint, count);
    }
    for (Index o = 0; o < count; o++) errors[o] *= 1 + (size + 2) * EPS;
}

/* Tighten the range of a node's few sources by a backward pass, where errors of wide layers can cancel. */
static void narrow(const Tape *tape, const Node *node, Index index) {
    Vector errors[FEW];
    Index inputs = tape->program->inputs, count = node->count;
    substitute(tape, node->sources, count, index, errors, NULL, 0);
    for (Index o = 0; o < count; o++) {
        Vector spread = ZERO, *entry = entry_at(tape, node->sources[o]);
        for (Index g = 0; g < tape->given; g++) {
            Vector sum = ZERO;
            for (Index i = 0; i < inputs; i++) sum = madd(tape->adjoint[i * count + o], entry_at(tape, i)[GENERATORS + g], sum);
            spread += magnitude(sum);
        }
        spread = unpacked(tape, spread) + errors[o];
        for (Index i = 0; i < inputs; i++) {
            const Vector *input = entry_at(tape, i);
            spread = madd(magnitude(tape->adjoint[i * count + o]), input[SLACK] + tape->rounding * input[SPREAD], spread);
        }
        entry[SPREAD] = lesser(spread + tape->rounding * (spread + entry[SIZE]), entry[SPREAD]);
        confine(entry, hull_of(entry));
    }
}

static void forward(Tape *tape) {
    Index smooth = 0, layers = 0; /* entries of wide smooth layers so far, and nonlinear nodes */
    for (Index index = 0; index < tape->program->count; index++) {
        const Node *node = &tape->program->nodes[index];
        if (node->kind == AFFINE) {
            node->row_starts ? forward_sparse(tape, node) : forward_dense(tape, node);
            continue;
        }
        if (node->kind == PRODUCT) {
            forward_product(tape, node);
        } else {
            if (node->size <= FEW && smooth > 4 * FEW && layers > 1) narrow(tape, node, index);
            forward_elementwise(tape, node, index);
            if (node->size > FEW && !node->function.piecewise_linear) smooth += node->size;
        }
        layers++;
    }
}
