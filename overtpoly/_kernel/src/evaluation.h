/* Graph.evaluate. A task is up to TILE_COLUMNS vectors of samples. */

static void evaluate_node(const Program *program, const Node *node, Vector *tape, Index columns, Index *room) {
    Vector *block = tape + node->start * columns;
    if (node->kind == AFFINE && !node->row_starts) {
        Picks rows, terms;
        empty_picks(program, room, &rows, &terms);
        for (Index r = 0; r < node->size; r++) pick(&rows, r * node->count, r * columns);
        for (Index k = 0; k < node->count; k++) pick(&terms, k, node->sources[k] * columns);
        multiply(PLAIN, node->weight, &rows, &terms, tape, block, columns);
    }
    for (Index r = 0; r < node->size; r++, block += columns) {
        if (node->kind == AFFINE) {
            if (node->row_starts) multiply_row(row_of(node, r), tape, columns, block, columns);
            for (Index c = 0; c < columns; c++) block[c] += node->bias[r];
            continue;
        }
        const Vector *x = tape + node->sources[r] * columns;
        if (node->kind == PRODUCT)
            for (Index c = 0; c < columns; c++) block[c] = x[c] * tape[node->sources[node->size + r] * columns + c];
        else if (node->function.code == F_relu)
            for (Index c = 0; c < columns; c++) block[c] = greater(ZERO, x[c]);
        else
            for (Index c = 0; c < columns; c++) block[c] = value_of(&node->function, x[c]);
    }
}

static void run_evaluation(const Job *job, Index task, void *scratch) {
    const Program *program = job->program;
    const Array *inputs = &job->arrays[0], *outputs = &job->arrays[1];
    Index first = task * TILE_COLUMNS * LANES, left = SIZE(job, 'c') - first;
    Index columns = left < TILE_COLUMNS * LANES ? ceiling_of(left, LANES) : TILE_COLUMNS;
    Vector *tape = scratch;
    for (Index i = 0; i < program->inputs; i++)
        for (Index c = 0; c < columns; c++)
            tape[i * columns + c] = gather(at(inputs, i, first + c * LANES, 0), inputs->stride[1], left - c * LANES);
    for (Index index = 0; index < program->count; index++)
        evaluate_node(program, &program->nodes[index], tape, columns, (Index *)(tape + program->size * columns));
    for (Index o = 0; o < program->outputs; o++)
        for (Index c = 0; c < columns; c++)
            scatter(at(outputs, o, first + c * LANES, 0), outputs->stride[1], left - c * LANES,
                    tape[program->output[o] * columns + c]);
}

static bool plan_evaluation(Job *job) {
    const Program *program = job->program;
    job->run = run_evaluation, job->tasks = ceiling_of(SIZE(job, 'c'), TILE_COLUMNS * LANES);
    job->scratch = program->size * TILE_COLUMNS * sizeof(Vector) + picks_bytes(program);
    job->cost = 20 + TILE_COLUMNS * (0.15 * program->weights + 2.0 * program->size);
    return true;
}
