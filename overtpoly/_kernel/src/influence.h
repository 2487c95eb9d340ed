/* Influence.mapped of _step/influence.py. It only steers the search, so no bound rests on it. */

static void run_influence(const Job *job, Index task, void *scratch) {
    const Array *old = job->arrays, *jacobian = &job->arrays[2], *new = &job->arrays[5];
    Index inputs = SIZE(job, 'n'), widths[] = {SIZE(job, 'x'), SIZE(job, 'y')}, axes = SIZE(job, 'a');
    double *steepness = scratch, *own = steepness + inputs;
    EACH_CELL(cell, job, task)
        for (Index i = 0; i < SIZE(job, 'm'); i++) {
            Index o = i - SIZE(job, 's');
            if (o < 0 || o >= SIZE(job, 'o')) {
                for (int part = 0; part < 2; part++)
                    copy_row(row_at(&new[part], cell, SIZE(job, 'm'), i, widths[part]),
                             row_at(&old[part], cell, inputs, i, widths[part]), widths[part]);
                continue;
            }
            const double *slopes = at(jacobian, cell, o, 0);
            double *transition = row_at(&new[0], cell, SIZE(job, 'm'), i, widths[0]);
            double *blame = row_at(&new[1], cell, SIZE(job, 'm'), i, widths[1]);
            for (Index g = 0; g < widths[0]; g += LANES)
                store_some(transition + g, widths[0] - g,
                           combined(slopes, jacobian->stride[2], inputs, row_at(&old[0], cell, inputs, 0, widths[0]) + g, widths[0], widths[0] - g));
            for (Index k = 0; k < inputs; k++) steepness[k] = fabs(slopes[k * jacobian->stride[2]]);
            for (Index g = 0; g < widths[1]; g += LANES) {
                Vector sum = combined(steepness, 1, inputs, row_at(&old[1], cell, inputs, 0, widths[1]) + g, widths[1], widths[1] - g);
                memcpy(own + g, &sum, sizeof sum);
            }
            for (Index a = 0; a < axes; a++) blame[a] = own[a] + *at(&job->arrays[3], cell, o, a);
            blame[axes] = own[axes] + *at(&job->arrays[4], o, cell, 0);
        }
}

static bool plan_influence(Job *job) {
    SIZE(job, 'f') = Z_VECTORS;
    job->scratch = (SIZE(job, 'n') + SIZE(job, 'y') + LANES) * sizeof(double);
    return plan_cells(job, run_influence, 3.0 * SIZE(job, 'm') * SIZE(job, 'n')) && is_placed(job) && SIZE(job, 'y') == SIZE(job, 'a') + 1;
}
