/* The forward pass, node by node. */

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
