/* The images of _sets/zonotopes.py, with its bounds on rounding. */

#define DUST 1e-6
#define CELLS_PER_TASK 8 /* a cache line of each of the six vectors */
#define MOST_SWEEPS 12

enum { Z_CENTRE, Z_DUST, Z_LOWER, Z_UPPER, Z_SLACK, Z_RADIUS, Z_VECTORS };

#define EACH_CELL(cell, job, task)                                                                            \
    for (Index cell = (task) * CELLS_PER_TASK; cell < ((task) + 1) * CELLS_PER_TASK && cell < SIZE(job, 'c'); cell++)

/* Zonotopes._images, for one output: the image of the radius in `width`; returns the leftover. */
INLINE double leftover_of(const double *slopes, Index step, Index inputs, const Array *vectors, Index cell, double *width) {
    double radius = 0, dust = 0;
    for (Index i = 0; i < inputs; i++) {
        radius += fabs(slopes[i * step]) * *at(vectors, Z_RADIUS, i, cell);
        dust += fabs(slopes[i * step]) * *at(vectors, Z_DUST, i, cell);
    }
    *width = radius;
    return dust + (inputs + 4) * EPS * radius + TINY;
}

static bool plan_cells(Job *job, void (*run)(const Job *, Index, void *), double cost) {
    job->run = run, job->tasks = ceiling_of(SIZE(job, 'c'), CELLS_PER_TASK), job->cost = CELLS_PER_TASK * (10 + cost);
    return SIZE(job, 'f') == Z_VECTORS;
}

/* ---- Zonotopes.support ---- */

static void run_support(const Job *job, Index task, void *scratch) {
    const Array *generators = &job->arrays[0], *vectors = &job->arrays[1], *jacobian = &job->arrays[2];
    Index count = SIZE(job, 'g'), inputs = SIZE(job, 'i'), step = jacobian->stride[2];
    EACH_CELL(cell, job, task)
        for (Index o = 0; o < SIZE(job, 'o'); o++) {
            const double *slopes = at(jacobian, cell, o, 0);
            double sum = combine_row(slopes, step, inputs, row_at(generators, cell, SIZE(job, 'n'), 0, count), count, count, 0, NULL).rest;
            double width, leftover = leftover_of(slopes, step, inputs, vectors, cell, &width);
            *at(&job->arrays[3], o, cell, 0) = (sum * (1 + (count + 2) * EPS) + leftover) * (1 + (inputs + 2) * EPS);
        }
}

static bool plan_support(Job *job) {
    double cost = SIZE(job, 'o') * SIZE(job, 'i') * (1 + 0.5 * SIZE(job, 'g') / LANES);
    return plan_cells(job, run_support, cost) && SIZE(job, 'i') <= SIZE(job, 'n');
}

/* ---- Zonotopes.mapped, first: each output's whole error, and whether it deserves a generator in any cell ---- */

static void run_image_errors(const Job *job, Index task, void *scratch) {
    const Array *vectors = &job->arrays[0], *jacobian = &job->arrays[1];
    unsigned char *large = job->arrays[4].data;
    Index inputs = SIZE(job, 'i');
    EACH_CELL(cell, job, task)
        for (Index o = 0; o < SIZE(job, 'o'); o++) {
            double width, leftover = leftover_of(at(jacobian, cell, o, 0), jacobian->stride[2], inputs, vectors, cell, &width);
            double error = (*at(&job->arrays[2], o, cell, 0) + leftover) * (1 + (inputs + 8) * EPS);
            *at(&job->arrays[3], o, cell, 0) = error;
            if (error > DUST * width && !__atomic_load_n(&large[o], __ATOMIC_RELAXED)) __atomic_store_n(&large[o], 1, __ATOMIC_RELAXED);
        }
}

static bool plan_image_errors(Job *job) {
    return plan_cells(job, run_image_errors, SIZE(job, 'o') * SIZE(job, 'i')) && SIZE(job, 'i') == SIZE(job, 'n');
}

/* ---- Reduction ---- */

/* The k-th least of some numbers, none of them NaN, which it shuffles. */
static double kth_least(double *values, Index count, Index k) {
    while (count > 1) {
        double pivot = values[count / 2];
        Index below = 0, equal;
        for (Index j = 0; j < count; j++) { /* no branch depends on the values */
            double value = values[j];
            values[j] = values[below], values[below] = value, below += value < pivot;
        }
        if (k < below) {
            count = below;
            continue;
        }
        for (Index j = equal = below; j < count; j++) {
            double value = values[j];
            values[j] = values[equal], values[equal] = value, equal += value == pivot;
        }
        if (k < equal) return pivot;
        values += equal, count -= equal, k -= equal;
    }
    return values[0];
}

INLINE void rotate(double *a, double *b, Index step, Index count, double cosine, double sine) {
    for (Index k = 0; k < count * step; k += step) {
        double x = a[k], y = b[k];
        a[k] = cosine * x - sine * y, b[k] = sine * x + cosine * y;
    }
}

/* Jacobi's method: the rows of `directions` become eigenvectors. No bound rests on how good they are. */
static void principal_directions(double *matrix, double *directions, Index n) {
    for (Index k = 0; k < n * n; k++) directions[k] = k % (n + 1) == 0;
    for (int sweep = 0, turned = 1; sweep < MOST_SWEEPS && turned; sweep++) {
        turned = 0;
        for (Index p = 0; p < n; p++)
            for (Index q = p + 1; q < n; q++) {
                double off = matrix[p * n + q], first = matrix[p * n + p], second = matrix[q * n + q];
                if (!(off * off > 1e-8 * fabs(first * second) && fabs(off) > EPS * (first + second) + TINY)) continue;
                double half = 0.5 * (second - first), tangent = off / (half + copysign(sqrt(half * half + off * off), half));
                double cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
                rotate(matrix + p * n, matrix + q * n, 1, n, cosine, sine);
                rotate(matrix + p, matrix + q, n, n, cosine, sine);
                rotate(directions + p * n, directions + q * n, 1, n, cosine, sine);
                turned = 1;
            }
    }
}

INLINE size_t reduction_floats(Index n, Index count) { return (3 * n + 2) * count + 3 * n * n + 2 * n; }

/* `_reduced` and `framed`, from n rows of `count` to n rows of axes + keep + 2 n. */
static void reduce(const double *from, Index n, Index count, Index axes, Index keep, double *to, double *room) {
    Index others = count - axes, least = others - keep, width = axes + keep + 2 * n;
    double *norms = room, *shuffled = norms + count, *boxed = shuffled + count, *scaled = boxed + n * count;
    double *weights = scaled + n * count, *moments = weights + n * count, *directions = moments + n * n;
    double *basis = directions + n * n, *scale = basis + n * n, *reach = scale + n;

    for (Index i = 0; i < n; i++) scale[i] = absolute_sum(from + i * count, count) + TINY;
    for (Index g = 0; g < others; g += LANES) {
        Vector sum = ZERO;
        for (Index i = 0; i < n; i++) {
            Vector x = load_some(from + i * count + axes + g, others - g) * (1 / scale[i]);
            sum = madd(x, x, sum);
        }
        store_some(norms + g, others - g, only(sum == sum, sum));
    }
    memcpy(shuffled, norms, others * sizeof(double));
    double threshold = kth_least(shuffled, others, least);
    Index ties = keep, kept = 0, dropped = 0; /* of those on the threshold, so many are kept */
    for (Index g = 0; g < others; g++) ties -= norms[g] > threshold;
    for (Index i = 0; i < n; i++) memcpy(to + i * width, from + i * count, axes * sizeof(double));
    for (Index g = 0; g < others; g++) {
        bool stays = norms[g] > threshold || (norms[g] == threshold && ties-- > 0);
        double *column = stays ? to + axes + kept : boxed + dropped;
        for (Index i = 0, step = stays ? width : least; i < n; i++) column[i * step] = from[i * count + axes + g];
        kept += stays, dropped += !stays;
    }

    for (Index i = 0; i < n; i++) {
        for (Index g = 0; g < least; g += LANES) {
            Vector x = load_some(boxed + i * least + g, least - g) * (1 / scale[i]);
            store_some(scaled + i * least + g, least - g, only(x == x, x));
        }
        for (Index j = 0; j <= i; j++) {
            Vector sum = ZERO;
            for (Index g = 0; g < least; g += LANES)
                sum = madd(load_some(scaled + i * least + g, least - g), load_some(scaled + j * least + g, least - g), sum);
            moments[i * n + j] = moments[j * n + i] = total(sum);
        }
    }
    principal_directions(moments, directions, n);

    /* The residual is measured, so the frame holds the generators however inexact the directions are. */
    double rounding = (n + least + 6) * EPS;
    for (Index j = 0; j < n; j++) {
        for (Index g = 0; g < least; g += LANES)
            store_some(weights + j * least + g, least - g, combined(directions + j * n, 1, n, scaled + g, least, least - g));
        reach[j] = absolute_sum(weights + j * least, least) * (1 + rounding) + TINY;
    }
    for (Index i = 0; i < n; i++) {
        double *frame = to + i * width + axes + keep;
        for (Index j = 0; j < n; j++) basis[j] = scale[i] * directions[j * n + i], frame[j] = basis[j] * reach[j], frame[n + j] = 0;
        Vector missed = ZERO;
        for (Index g = 0; g < least; g += LANES)
            missed += magnitude(load_some(boxed + i * least + g, least - g) - combined(basis, 1, n, weights + g, least, least - g));
        frame[n + i] = total(missed) * (1 + rounding) + (rounding * absolute_sum(frame, n) + TINY);
    }
}

/* ---- Zonotopes.mapped, second: the outputs stand from s among m coordinates. If k > 0, so many are kept ---- */

enum { OLD_GENERATORS, OLD_VECTORS, JACOBIAN, NEW_CENTRE, NEW_LOWER, NEW_UPPER, EXTRA, ERRORS, LARGE, NEW_GENERATORS, NEW_VECTORS };

/* `_measure`, for one coordinate. NaN in a bound or in the radius stays. */
INLINE void measure_row(Sizes sizes, Index count, double *vector, Index step) {
    double pad = 1 + (count + 2) * EPS, dust = vector[Z_DUST * step] * (1 + 2 * EPS), centre = vector[Z_CENTRE * step];
    double radius = (sizes.sides + sizes.rest) * pad + dust;
    vector[Z_SLACK * step] = sizes.rest * pad + dust, vector[Z_RADIUS * step] = radius;
    radius += 2 * EPS * (fabs(centre) + radius);
    double low = centre - radius, high = centre + radius;
    if (low > vector[Z_LOWER * step] || low != low) vector[Z_LOWER * step] = low;
    if (high < vector[Z_UPPER * step] || high != high) vector[Z_UPPER * step] = high;
}

INLINE Index extra_count(const Job *job) { return job->arrays[EXTRA].data ? SIZE(job, 'e') : 0; }

INLINE Index image_count(const Job *job) {
    Index count = SIZE(job, 'g') + extra_count(job);
    for (Index o = 0; o < SIZE(job, 'o'); o++) count += ((unsigned char *)job->arrays[LARGE].data)[o] != 0;
    return count;
}

static void run_image(const Job *job, Index task, void *scratch) {
    const Array *a = job->arrays;
    const unsigned char *large = a[LARGE].data;
    Index before = SIZE(job, 'g'), count = image_count(job), size = SIZE(job, 'm'), inputs = SIZE(job, 'n');
    Index axes = SIZE(job, 'a'), keep = SIZE(job, 'k'), extras = extra_count(job), step = a[NEW_VECTORS].stride[0];
    EACH_CELL(cell, job, task) {
        const double *old = row_at(&a[OLD_GENERATORS], cell, inputs, 0, before);
        double *result = row_at(&a[NEW_GENERATORS], cell, size, 0, SIZE(job, 'h')), *whole = keep ? scratch : result;
        for (Index i = 0, fresh = before + extras; i < size; i++) {
            double *row = whole + i * count, *vector = at(&a[NEW_VECTORS], 0, i, cell);
            Index o = i - SIZE(job, 's');
            if (cell + 1 < SIZE(job, 'c') && i < inputs) prefetch(old + (inputs + i) * before, before);
            for (Index g = before; g < count; g += LANES) store_some(row + g, count - g, ZERO);
            if (o < 0 || o >= SIZE(job, 'o')) {
                copy_row(row, old + i * before, before);
                for (int k = 0; k < Z_VECTORS; k++) vector[k * step] = *at(&a[OLD_VECTORS], k, i, cell);
                continue;
            }
            Sizes sizes = combine_row(at(&a[JACOBIAN], cell, o, 0), a[JACOBIAN].stride[2], inputs, old, before, before, axes, row);
            for (Index e = 0; e < extras; e++) sizes.rest += fabs(row[before + e] = *at(&a[EXTRA], cell, o, e));
            double error = *at(&a[ERRORS], o, cell, 0);
            if (large[o]) sizes.rest += fabs(row[fresh++] = error);
            vector[Z_CENTRE * step] = *at(&a[NEW_CENTRE], o, cell, 0), vector[Z_DUST * step] = large[o] ? 0 : error;
            vector[Z_LOWER * step] = a[NEW_LOWER].data ? *at(&a[NEW_LOWER], o, cell, 0) : -INFINITY;
            vector[Z_UPPER * step] = a[NEW_UPPER].data ? *at(&a[NEW_UPPER], o, cell, 0) : INFINITY;
            measure_row(sizes, count, vector, step);
        }
        if (!keep) continue;
        reduce(whole, size, count, axes, keep, result, whole + size * count);
        for (Index i = 0, width = SIZE(job, 'h'); i < size; i++) {
            Sizes sizes = {absolute_sum(result + i * width, axes), absolute_sum(result + i * width + axes, width - axes)};
            measure_row(sizes, width, at(&a[NEW_VECTORS], 0, i, cell), step);
        }
    }
}

/* Whether each of the m coordinates is one of the o outputs from s, or one of the n old ones. */
static bool is_placed(const Job *job) {
    Index stop = SIZE(job, 's') + SIZE(job, 'o'), size = SIZE(job, 'm'), inputs = SIZE(job, 'n');
    return SIZE(job, 's') <= inputs && stop <= size && (stop == size || size <= inputs);
}

static bool plan_image(Job *job) {
    Index count = image_count(job), size = SIZE(job, 'm'), axes = SIZE(job, 'a'), keep = SIZE(job, 'k');
    job->scratch = keep ? (size * count + reduction_floats(size, count)) * sizeof(double) : 0;
    double cost = size * (10 + (2 + 0.5 * SIZE(job, 'n')) * count / LANES) + (keep ? size * (3.0 * count + 15.0 * size * size) : 0);
    return plan_cells(job, run_image, cost) && is_placed(job) && axes <= SIZE(job, 'g') &&
           (keep ? axes + keep < count && SIZE(job, 'h') == axes + keep + 2 * size : SIZE(job, 'h') == count);
}
