/* The tape of _step/linearization.py, whose docstring has the argument. forward.h and backward.h go along it.
 *
 * Three things differ. A ReLU that is off is exactly zero, so products skip it. A cell in which any entry is
 * undefined or near overflow is lost as a whole, so nothing else needs to mind NaN. And where it matters, a range
 * is measured on the generators that the domain has boxed.
 *
 * A lone cell would leave all lanes but one idle. So it is *packed*: every lane holds the same numbers, but for
 * its generators, which run along the lanes. */

#define LARGE_GAP 0.05 /* these four are those of _step/linearization.py */
#define FEW 8
#define NOTABLE 0.1
#define ROUNDING_ALONE 1e-9
#define LARGE_BOX 0.1 /* of a spread: a smaller part is not worth looking into */

/* The vectors of an entry. Those that go through a matrix's magnitudes stand together, and so do those that go
 * through the matrix. MIDDLE and RADIUS are LOWER and UPPER in the form that a dense product needs. */
enum { LOWER, UPPER, SPREAD, ERROR, SLOPE, OTHER_SLOPE, SLACK, SIZE, RADIUS, MIDDLE, CENTRE, GENERATORS };

/* Generators that the domain's slack holds. The slack of input i then travels as the generator `first + i`. */
typedef struct {
    const double *generators; /* of the first lane's cell, or NULL */
    Index cells, cell_stride, stride, count, first;
    bool measured;
    Vector *inverse, *excess; /* for each input: 1 / slack, and the share of the slack that is beyond them */
    Vector *slopes;           /* room for one vector for each input */
} Boxed;

typedef struct {
    const Program *program;
    Vector *entries, *adjoint;
    Index stride, *room;
    Vector *form; /* room for the domain's generators of one entry */
    Boxed boxed;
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

INLINE Vector generator_of(const Tape *tape, const Vector *generators, Index g) {
    return tape->packed ? splat(generators[g / LANES][g % LANES]) : generators[g];
}

/* Most tasks never look at the boxed generators, so this waits for the first that does. A slack so small or so
 * large that slopes could underflow is taken for a plain box. */
static void measure_boxed(Tape *tape) {
    Boxed *boxed = &tape->boxed;
    for (Index i = 0; i < tape->program->inputs; i++) {
        Vector slack = generator_of(tape, entry_at(tape, i) + GENERATORS, boxed->first + i), held = ZERO;
        for (Index cell = 0; cell < boxed->cells; cell++)
            held[cell] = absolute_sum(boxed->generators + cell * boxed->cell_stride + i * boxed->stride, boxed->count);
        boxed->inverse[i] = only((slack > TINY) & (slack < 1e100), 1 / slack);
        boxed->excess[i] = greater(ZERO, 1 - held * boxed->inverse[i]);
    }
    boxed->measured = true;
}

/* A smaller spread for a form, in the `wanted` lanes. With b[i] its generator for the slack s[i] of input i, the
 * slack adds not sum |b[i]| but at most
 *     sum over g of |sum over i of b[i] / s[i] * boxed[i, g]|  +  sum over i of |b[i]| * excess[i].
 * The terms of these sums add up to about sum |b[i]|, which is part of the spread. */
static Vector unboxed(Tape *tape, const Vector *generators, Vector spread, Mask wanted) {
    Boxed *boxed = &tape->boxed;
    Index inputs = tape->program->inputs, low = inputs, high = 0;
    Vector box = ZERO, largest = ZERO, tight = ZERO;
    for (Index i = 0; i < inputs; i++) {
        Vector size = magnitude(generator_of(tape, generators, boxed->first + i));
        box += size, largest = greater(size, largest);
    }
    wanted &= box - largest > 0.5 * LARGE_BOX * spread; /* the others can cancel no more than themselves */
    if (!any(wanted)) return spread;
    if (!boxed->measured) measure_boxed(tape);
    for (Index i = 0; i < inputs; i++) {
        Vector part = generator_of(tape, generators, boxed->first + i);
        boxed->slopes[i] = part * boxed->inverse[i], tight = madd(magnitude(part), boxed->excess[i], tight);
        if (any(part != 0)) low = low < i ? low : i, high = i + 1;
    }
    for (Index cell = 0; cell < boxed->cells; cell++) {
        if (!wanted[cell]) continue;
        const double *rows = boxed->generators + cell * boxed->cell_stride + low * boxed->stride;
        tight[cell] += combine_row((double *)(boxed->slopes + low) + cell, LANES, high - low, rows, boxed->stride, boxed->count, 0, NULL).rest;
    }
    for (Index lane = boxed->cells; lane < LANES; lane++) tight[lane] = tight[lane - 1];
    tight += (spread - box) + 2 * (inputs + boxed->count + 8) * EPS * spread;
    return choose(wanted, lesser(tight, spread), spread);
}

/* Tighten a finished entry's range, if a function's line depends on it. */
INLINE void unbox(Tape *tape, Index index) {
    char feeds = tape->program->feeds[index];
    if (!tape->boxed.generators || feeds == FEEDS_NO_FUNCTION) return;
    Vector *entry = entry_at(tape, index);
    Mask wanted = feeds == FEEDS_RECTIFIER ? (entry[LOWER] < 0) & (entry[UPPER] > 0) : ALL;
    if (!any(wanted)) return;
    entry[SPREAD] = unboxed(tape, entry + GENERATORS, entry[SPREAD], wanted);
    confine(entry, hull_of(entry));
}
