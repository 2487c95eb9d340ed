/* `linearize`: one task takes LANES cells through both passes, while their forms are in cache.
 * It has a axes, g generators, q boxed ones and p spare ones. If v is not zero, intervals are followed at every node. */

enum { IN_CENTRE, IN_GENERATORS, IN_SLACK, IN_LOWER, IN_UPPER, OUT_VECTORS, OUT_JACOBIAN, OUT_BLAME, OUT_STRAYS, OUT_BOUNDS, IN_BOXED };

/* The domain's generators, with those that its slack becomes. */
INLINE Index given_generators(const Job *job) { return SIZE(job, 'g') + (job->arrays[IN_BOXED].data ? SIZE(job, 'i') : 0); }

INLINE Index spare_generators(const Job *job) {
    return job->program->buried < SIZE(job, 'p') ? job->program->buried : SIZE(job, 'p');
}

/* Whether each cell is a task of its own. The work on an entry is about that of eight more vectors. */
INLINE bool is_packed(const Job *job) {
    Index usual = given_generators(job) + spare_generators(job) / 2;
    return SIZE(job, 'c') * (8 + ceiling_of(usual, LANES)) < 8 + usual;
}

/* An odd stride spreads the entries over all the sets of the cache. */
INLINE Index entry_stride(const Job *job) {
    return (GENERATORS + vectors_for(is_packed(job), given_generators(job) + spare_generators(job))) | 1;
}

INLINE Index adjoint_width(const Program *program) { return program->outputs > FEW ? program->outputs : FEW; }

static void read_domain(Tape *tape, const Job *job, Index first, Index left) {
    const Array *in = job->arrays;
    for (Index i = 0; i < tape->program->inputs; i++) {
        Vector *entry = entry_at(tape, i);
#define READ(which) gather(at(&in[which], i, first, 0), in[which].stride[1], left)
        entry[CENTRE] = READ(IN_CENTRE), entry[SLACK] = READ(IN_SLACK), entry[ERROR] = ZERO;
        for (Index g = 0; g < tape->given; g++) entry[GENERATORS + g] = ZERO;
        for (Index g = 0; g < SIZE(job, 'g'); g++) {
            const double *from = at(&in[IN_GENERATORS], g, i, first);
            if (tape->packed) entry[GENERATORS + g / LANES][g % LANES] = *from;
            else entry[GENERATORS + g] = gather(from, in[IN_GENERATORS].stride[2], left);
        }
        if (tape->boxed.generators) {
            Index g = tape->boxed.first + i;
            if (tape->packed) entry[GENERATORS + g / LANES][g % LANES] = entry[SLACK][0];
            else entry[GENERATORS + g] = entry[SLACK];
            entry[SLACK] = ZERO;
        }
        measure(tape, entry);
        confine(entry, (Interval){READ(IN_LOWER), READ(IN_UPPER)});
#undef READ
    }
}

static void forward(Tape *tape) {
    Index smooth = 0, layers = 0; /* entries of wide smooth layers so far, and nonlinear nodes */
    for (Index index = 0; index < tape->program->count; index++) {
        const Node *node = &tape->program->nodes[index];
        if (node->kind == AFFINE) {
            node->row_starts ? forward_sparse(tape, node) : forward_dense(tape, node);
        } else if (node->kind == PRODUCT) {
            forward_product(tape, node);
        } else {
            if (node->size <= FEW && smooth > 4 * FEW && layers > 1) narrow(tape, node, index);
            forward_elementwise(tape, node, index);
            if (node->size > FEW && !node->function.piecewise_linear) smooth += node->size;
        }
        for (Index r = 0; node->kind != ELEMENTWISE && r < node->size; r++) unbox(tape, node->start + r);
        layers += node->kind != AFFINE;
    }
}

/* For each piecewise-linear entry, set the bit of each piece that some cell may stray from. */
static void mark_strays(const Tape *tape, Mask lost, unsigned char *strays) {
    const Program *program = tape->program;
    for (const Node *node = program->nodes; node < program->nodes + program->count; node++) {
        const Function *f = &node->function;
        for (Index r = 0; node->kind == ELEMENTWISE && f->piecewise_linear && r < node->size; r++, strays++) {
            Interval x = interval_of(entry_at(tape, node->sources[r]));
            unsigned char bits = any(lost) ? 0xff : 0xff << (f->kinks + 1);
            for (int k = 0; k < f->kinks; k++)
                bits |= any(~(x.high <= f->kink[k])) << k | any(~(x.low >= f->kink[k])) << (k + 1);
            if (bits & ~__atomic_load_n(strays, __ATOMIC_RELAXED)) __atomic_fetch_or(strays, bits, __ATOMIC_RELAXED);
        }
    }
}

static void run_linearization(const Job *job, Index task, void *scratch) {
    const Program *program = job->program;
    const Array *out = job->arrays;
    bool packed = is_packed(job);
    Index first = packed ? task : task * LANES, left = packed ? 1 : SIZE(job, 'c') - first;
    Index outputs = program->outputs, axes = vectors_for(packed, SIZE(job, 'a'));
    Tape tape = {.program = program, .entries = scratch, .stride = entry_stride(job), .packed = packed};
    tape.intervals = SIZE(job, 'v'), tape.count = tape.given = vectors_for(packed, given_generators(job));
    tape.most = given_generators(job) + spare_generators(job), tape.used = splat(given_generators(job));
    tape.each = SIZE(job, 'p') / 2;
    tape.rounding = (program->longest_sum + program->inputs + tape.most + WEIGHT_ULPS + 8) * EPS;
    tape.adjoint = tape.entries + program->size * tape.stride;
    Vector *errors = tape.adjoint + program->size * adjoint_width(program), *blame = errors + outputs;
    Vector *inverse = blame + outputs * axes, *excess = inverse + program->inputs, *slopes = excess + program->inputs;
    tape.form = slopes + program->inputs, tape.room = (Index *)(tape.form + tape.given);
    if (out[IN_BOXED].data)
        tape.boxed = (Boxed){at(&out[IN_BOXED], first, 0, 0), left < LANES ? left : LANES, out[IN_BOXED].stride[0],
                             out[IN_BOXED].stride[1], SIZE(job, 'q'), SIZE(job, 'g'), false, inverse, excess, slopes};

    read_domain(&tape, job, first, left);
    forward(&tape);
    substitute(&tape, program->output, outputs, program->count, errors, blame, axes);

    Mask spoiled = tape.spoiled != 0;
    for (Index o = 0; o < outputs; o++) {
        const Vector *entry = entry_at(&tape, program->output[o]);
        Vector sizes = errors[o] + entry[SIZE];
        for (Index i = 0; i < program->inputs; i++) sizes += magnitude(tape.adjoint[i * outputs + o]);
        Vector width = entry[UPPER] - entry[LOWER];
        Mask lost = spoiled | ~is_finite(sizes), real = errors[o] > ROUNDING_ALONE * (1 + entry[SIZE]);
        Mask flat = (2 * errors[o] > width) & (real | (width == 0)) & ~lost; /* a constant is the better line */
        Ball ball = around(interval_of(entry));
        Vector results[] = {choose(flat, ball.centre, entry[CENTRE]), choose(flat, ball.radius, errors[o]), entry[LOWER], entry[UPPER]};
        for (int k = 0; k < 4; k++)
            scatter(at(&out[OUT_VECTORS], k, o, first), out[OUT_VECTORS].stride[2], left, k ? unless(lost, results[k]) : results[k]);
        for (Index i = 0; i < program->inputs; i++)
            scatter(at(&out[OUT_JACOBIAN], first, o, i), out[OUT_JACOBIAN].stride[0], left, only(~flat, tape.adjoint[i * outputs + o]));
        for (Index a = 0; a < SIZE(job, 'a'); a++) {
            Vector share = packed ? splat(blame[o * axes + a / LANES][a % LANES]) : blame[o * axes + a];
            scatter(at(&out[OUT_BLAME], first, o, a), out[OUT_BLAME].stride[0], left, unless(lost, share));
        }
    }
    if (out[OUT_STRAYS].data) mark_strays(&tape, spoiled, out[OUT_STRAYS].data);
    for (Index e = 0; out[OUT_BOUNDS].data && e < program->size; e++)
        for (int side = 0; side < 2; side++)
            scatter(at(&out[OUT_BOUNDS], side, e, first), out[OUT_BOUNDS].stride[2], left, unless(spoiled, entry_at(&tape, e)[side]));
}

static bool plan_linearization(Job *job) {
    const Program *program = job->program;
    job->run = run_linearization, job->tasks = is_packed(job) ? SIZE(job, 'c') : ceiling_of(SIZE(job, 'c'), LANES);
    job->scratch = program->size * (entry_stride(job) + adjoint_width(program)) + program->outputs * (1 + SIZE(job, 'a'));
    job->scratch = (job->scratch + 3 * program->inputs + given_generators(job)) * sizeof(Vector) + picks_bytes(program);
    job->cost = 100 + (4.0 + vectors_for(is_packed(job), given_generators(job)) + program->outputs) * (0.15 * program->weights + 1.5 * program->size);
    if (job->arrays[IN_BOXED].data && SIZE(job, 'q') > 1 && job->arrays[IN_BOXED].stride[2] != 1) return false;
    return SIZE(job, 'a') <= SIZE(job, 'g') && SIZE(job, 'f') == 4 && (!job->arrays[OUT_BOUNDS].data || SIZE(job, 'b') == 2);
}
