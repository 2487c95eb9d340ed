/* The backward pass. */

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
static void narrow(Tape *tape, const Node *node, Index index) {
    Vector errors[FEW];
    Index inputs = tape->program->inputs, count = node->count;
    substitute(tape, node->sources, count, index, errors, NULL, 0);
    for (Index o = 0; o < count; o++) {
        Vector spread = ZERO, *entry = entry_at(tape, node->sources[o]);
        for (Index g = 0; g < tape->given; g++) {
            Vector sum = ZERO;
            for (Index i = 0; i < inputs; i++) sum = madd(tape->adjoint[i * count + o], entry_at(tape, i)[GENERATORS + g], sum);
            spread += magnitude(tape->form[g] = sum);
        }
        spread = unpacked(tape, spread) + errors[o];
        for (Index i = 0; i < inputs; i++) {
            const Vector *input = entry_at(tape, i);
            spread = madd(magnitude(tape->adjoint[i * count + o]), input[SLACK] + tape->rounding * input[SPREAD], spread);
        }
        spread += tape->rounding * (spread + entry[SIZE]);
        if (tape->boxed.generators) spread = unboxed(tape, tape->form, spread, ALL);
        entry[SPREAD] = lesser(spread, entry[SPREAD]);
        confine(entry, hull_of(entry));
    }
}
