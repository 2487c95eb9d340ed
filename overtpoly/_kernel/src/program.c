/* What is worked out once for each graph. */
#include "kernel.h"

/* A tile of a dense product does three or four times as many terms in a given time as a sparse row does. */
#define DENSE_SHARE 0.35
#define FEWEST_DENSE 32

static Index larger(Index a, Index b) { return a > b ? a : b; }

/* Keep only the nonzero weights, if they are few. */
static bool compress(Node *node) {
    Index all = node->size * node->count, nonzeros = 0;
    for (Index k = 0; k < all; k++) nonzeros += node->weight[k] != 0;
    if (node->doubt || (all >= FEWEST_DENSE && nonzeros >= DENSE_SHARE * all)) return true;
    node->row_starts = malloc((node->size + 1) * sizeof(Index));
    node->entries = malloc((nonzeros + 1) * sizeof(Index));
    if (!node->row_starts || !node->entries) return false;
    Index kept = 0;
    for (Index row = 0; row < node->size; row++) {
        node->row_starts[row] = kept;
        for (Index column = 0; column < node->count; column++) {
            double weight = node->weight[row * node->count + column];
            if (weight != 0) node->weight[kept] = weight, node->entries[kept++] = node->sources[column];
        }
    }
    node->row_starts[node->size] = kept;
    return true;
}

bool prepare_program(Program *program) {
    Index *readers = calloc(program->size + 1, sizeof(Index)), longest_row = 4, most_readers = 0;
    program->last_reader = malloc((program->size + 1) * sizeof(Index));
    program->feeds = calloc(program->size + 1, 1);
    bool done = readers && program->last_reader && program->feeds;
    for (Index entry = 0; done && entry < program->size; entry++) program->last_reader[entry] = -1;
    for (Index index = 0; done && index < program->count; index++) {
        Node *node = &program->nodes[index];
        program->widest = larger(program->widest, larger(node->size, node->count));
        bool rectifier = node->kind == ELEMENTWISE && node->function.code == F_relu;
        char feeds = node->kind == AFFINE ? FEEDS_NO_FUNCTION : rectifier ? FEEDS_RECTIFIER : FEEDS_FUNCTION;
        for (Index k = 0; k < node->count; k++) {
            program->last_reader[node->sources[k]] = index;
            program->feeds[node->sources[k]] = larger(program->feeds[node->sources[k]], feeds);
        }
        if (node->kind == AFFINE && !(done = compress(node))) break;
        if (node->row_starts) {
            for (Index k = 0; k < node->row_starts[node->size]; k++) readers[node->entries[k]]++;
        } else {
            for (Index k = 0; k < node->count; k++) readers[node->sources[k]] += node->weight ? node->size : 1;
        }
        for (Index row = 0; node->kind == AFFINE && row < node->size; row++) {
            program->weights += row_of(node, row).count;
            longest_row = larger(longest_row, row_of(node, row).count);
        }
        if (node->kind == ELEMENTWISE && node->function.piecewise_linear) program->switches += node->size;
        if (node->buried) program->buried += node->size;
    }
    for (Index entry = 0; done && entry < program->size; entry++) most_readers = larger(most_readers, readers[entry]);
    program->longest_sum = longest_row + most_readers + 2;
    free(readers);
    return done;
}

void free_program(Program *program) {
    for (Index index = 0; program->nodes && index < program->count; index++) {
        Node *node = &program->nodes[index];
        void *parts[] = {node->sources,    node->weight, node->bias,       node->doubt,
                         node->bias_doubt, node->ratios, node->row_starts, node->entries};
        for (size_t k = 0; k < sizeof parts / sizeof *parts; k++) free(parts[k]);
    }
    free(program->nodes);
    free(program->output);
    free(program->last_reader);
    free(program->feeds);
    free(program);
}
