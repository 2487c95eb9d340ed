/* Sums along the rows of one cell's generators, which a vector runs along. */

INLINE double absolute_sum(const double *row, Index count) {
    Vector sum = ZERO;
    for (Index g = 0; g < count; g += LANES) sum += magnitude(load_some(row + g, count - g));
    return total(sum);
}

/* Up to LANES entries of weights @ matrix, where the weights stand `step` apart and the rows `stride` apart. */
INLINE Vector combined(const double *weights, Index step, Index terms, const double *matrix, Index stride, Index left) {
    Vector sum = ZERO;
    for (Index k = 0; k < terms; k++) sum = madd(splat(weights[k * step]), load_some(matrix + k * stride, left), sum);
    return sum;
}

/* A row of a contiguous array with so many rows for each cell. */
INLINE double *row_at(const Array *array, Index cell, Index rows, Index row, Index count) {
    return (double *)array->data + (cell * rows + row) * count;
}

INLINE void copy_row(double *to, const double *from, Index count) {
    for (Index g = 0; g < count; g += LANES) store_some(to + g, count - g, load_some(from + g, count - g));
}

/* The sizes of a row's generators: those of the cell's sides, and the rest. */
typedef struct {
    double sides, rest;
} Sizes;

/* All of weights @ matrix, written to `to` unless that is NULL. It is measured on the way, because reading back
 * what was just stored would wait for memory. */
INLINE Sizes combine_row(const double *weights, Index step, Index terms, const double *matrix, Index stride, Index count, Index axes, double *to) {
    Vector sides = ZERO, rest = ZERO, place = ZERO;
    Index g = 0;
    EACH_LANE(lane) place[lane] = lane;
    while (g < count) {
        if (g >= axes && g + 4 * LANES <= count) {
            Vector sums[4] = {ZERO, ZERO, ZERO, ZERO};
            for (Index k = 0; k < terms; k++)
#pragma GCC unroll 4
                for (int j = 0; j < 4; j++)
                    sums[j] = madd(splat(weights[k * step]), load_some(matrix + k * stride + g + j * LANES, LANES), sums[j]);
#pragma GCC unroll 4
            for (int j = 0; j < 4; j++, g += LANES) {
                if (to) store_some(to + g, LANES, sums[j]);
                rest += magnitude(sums[j]);
            }
            continue;
        }
        Vector sum = combined(weights, step, terms, matrix + g, stride, count - g);
        Mask side = place < (double)(axes - g);
        if (to) store_some(to + g, count - g, sum);
        sides += only(side, magnitude(sum)), rest += only(~side, magnitude(sum)), g += LANES;
    }
    return (Sizes){total(sides), total(rest)};
}

INLINE void prefetch(const double *from, Index count) {
    for (Index k = 0; k < count; k += 8) __builtin_prefetch(from + k);
}
