/* A matrix of floats times rows of vectors. A tile of the result stays in registers while its sums run. */

#define TILE_COLUMNS (LANES == 8 ? 6 : 3) /* with four rows, this uses all the registers */

/* Some rows, or some terms of each sum: where each stands among the weights, and among the vectors. */
typedef struct {
    Index count, *weight, *vector;
} Picks;

INLINE void pick(Picks *picks, Index weight, Index vector) {
    picks->weight[picks->count] = weight, picks->vector[picks->count++] = vector;
}

typedef enum { PLAIN, ABSOLUTE, ADDED } Mode; /* the last adds to what is there */

INLINE void multiply_tiles(const int height, const int width, const Mode mode, const double *weights,
                           const Picks *rows, const Picks *terms, const Vector *from, Vector *to) {
    for (Index top = 0; top < rows->count; top += height) {
        const double *row[8];
        Vector sums[8][TILE_COLUMNS];
#pragma GCC unroll 8
        for (int r = 0; r < height; r++) {
            row[r] = weights + rows->weight[top + r < rows->count ? top + r : top];
#pragma GCC unroll 8
            for (int c = 0; c < width; c++) sums[r][c] = ZERO;
        }
        for (Index k = 0; k < terms->count; k++) {
            const Vector *source = from + terms->vector[k];
            Index offset = terms->weight[k];
#pragma GCC unroll 8
            for (int r = 0; r < height; r++) {
                Vector weight = mode == ABSOLUTE ? magnitude(splat(row[r][offset])) : splat(row[r][offset]);
#pragma GCC unroll 8
                for (int c = 0; c < width; c++) sums[r][c] = madd(weight, source[c], sums[r][c]);
            }
        }
#pragma GCC unroll 8
        for (int r = 0; r < height; r++) {
            if (top + r >= rows->count) break;
            Vector *result = to + rows->vector[top + r];
#pragma GCC unroll 8
            for (int c = 0; c < width; c++) result[c] = mode == ADDED ? result[c] + sums[r][c] : sums[r][c];
        }
    }
}

INLINE void multiply_in(const Mode mode, const double *weights, const Picks *rows, const Picks *terms,
                        const Vector *from, Vector *to, Index columns) {
    for (Index left = ceiling_of(columns, TILE_COLUMNS), width; left; left--, columns -= width) {
        width = ceiling_of(columns, left);
#define TILES(height, width) multiply_tiles(height, width, mode, weights, rows, terms, from, to)
        if (width == 1) TILES(8, 1);
        else if (width == 2) TILES(LANES == 8 ? 8 : 4, 2);
        else if (width == 3 || mode == ABSOLUTE) TILES(4, 3);
#if LANES == 8
        else if (width == 4) TILES(4, 4);
        else if (width == 5) TILES(4, 5);
        else TILES(4, 6);
#endif
#undef TILES
        from += width, to += width;
    }
}

/* ABSOLUTE, which takes the weights' magnitudes, is for at most three columns. */
static void multiply(Mode mode, const double *weights, const Picks *rows, const Picks *terms, const Vector *from,
                     Vector *to, Index columns) {
    if (mode == PLAIN) multiply_in(PLAIN, weights, rows, terms, from, to, columns);
    else if (mode == ADDED) multiply_in(ADDED, weights, rows, terms, from, to, columns);
    else multiply_in(ABSOLUTE, weights, rows, terms, from, to, columns);
}

/* One row, for `columns` vectors of entries that stand `stride` apart. */
INLINE void multiply_row(Row row, const Vector *from, Index stride, Vector *to, Index columns) {
    Index c = 0;
    for (; c + 4 <= columns; c += 4) {
        Vector sums[4] = {ZERO, ZERO, ZERO, ZERO};
        for (Index k = 0; k < row.count; k++)
            for (int j = 0; j < 4; j++) sums[j] = madd(splat(row.weights[k]), from[row.entries[k] * stride + c + j], sums[j]);
        for (int j = 0; j < 4; j++) to[c + j] = sums[j];
    }
    for (; c < columns; c++) {
        Vector sum = ZERO;
        for (Index k = 0; k < row.count; k++) sum = madd(splat(row.weights[k]), from[row.entries[k] * stride + c], sum);
        to[c] = sum;
    }
}

/* Two empty lists, each with room for the widest node. */
INLINE size_t picks_bytes(const Program *program) { return 4 * program->widest * sizeof(Index); }

INLINE void empty_picks(const Program *program, Index *room, Picks *rows, Picks *terms) {
    *rows = (Picks){0, room, room + program->widest};
    *terms = (Picks){0, room + 2 * program->widest, room + 3 * program->widest};
}
