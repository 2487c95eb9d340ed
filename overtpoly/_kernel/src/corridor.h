/* `corridor` of _step/picard.py, for a plant with no edge to its domain. It makes at most g guesses. */

#define INFLATION 0.1

static void run_corridor(const Job *job, Index task, void *scratch) {
    const Program *program = job->program;
    const Array *noise = &job->arrays[2], *boxes = &job->arrays[3], *rates = &job->arrays[4];
    Index first = task * LANES, left = SIZE(job, 'c') - first, n = program->outputs;
    Vector *tape = scratch, *start = tape + 2 * program->size, *next = start + 2 * n, *rate = next + 2 * n;
    for (int side = 0; side < 2; side++)
        for (Index i = 0; i < program->inputs; i++)
            tape[2 * i + side] = gather(at(&job->arrays[side], i, first, 0), job->arrays[side].stride[1], left);
    memcpy(start, tape, 2 * n * sizeof(Vector));
    memset(rate, 0, 2 * n * sizeof(Vector));

    Mask found = {0}, going = ALL;
    for (Index guess = 1; guess <= SIZE(job, 'g') && any(going); guess++) {
        going &= ~bound_tape(program, tape);
        Mask inside = going;
        for (Index i = 0; i < n; i++) {
            Interval speed = bounds_at(tape, 2, program->output[i]);
            double push = *at(noise, i, 0, 0);
            Vector rounding = 2 * EPS * (magnitude(start[2 * i]) + magnitude(start[2 * i + 1])) + TINY;
            next[2 * i] = start[2 * i] - (job->number * greater(ZERO, push - speed.low) * (1 + 4 * EPS) + rounding);
            next[2 * i + 1] = start[2 * i + 1] + (job->number * greater(ZERO, push + speed.high) * (1 + 4 * EPS) + rounding);
            inside &= (next[2 * i] > tape[2 * i]) & (next[2 * i + 1] < tape[2 * i + 1]);
            Vector pad = push > 0 ? 2 * EPS * (greater(speed.high, -speed.low) + push) : ZERO;
            rate[2 * i] = choose(going, speed.low - push - pad, rate[2 * i]);
            rate[2 * i + 1] = choose(going, speed.high + push + pad, rate[2 * i + 1]);
        }
        /* Solutions that stay in a box also stay in its image, which is smaller. */
        for (Index i = 0; i < n; i++) {
            Vector rounding = 2 * EPS * (magnitude(start[2 * i]) + magnitude(start[2 * i + 1])) + TINY;
            Vector travel = (start[2 * i] - next[2 * i]) + (next[2 * i + 1] - start[2 * i + 1]);
            Vector room = only(~(inside | found), INFLATION * guess * travel + 2 * rounding);
            tape[2 * i] = choose(going, next[2 * i] - room, tape[2 * i]);
            tape[2 * i + 1] = choose(going, next[2 * i + 1] + room, tape[2 * i + 1]);
        }
        going &= ~found, found |= inside; /* so a box that is found shrinks once more */
    }
    for (int side = 0; side < 2; side++)
        for (Index i = 0; i < program->inputs; i++) {
            scatter(at(boxes, side, i, first), boxes->stride[2], left, i < n ? unless(~found, tape[2 * i + side]) : tape[2 * i + side]);
            if (i < n) scatter(at(rates, side, i, first), rates->stride[2], left, unless(~found, rate[2 * i + side]));
        }
}

static bool plan_corridor(Job *job) {
    plan_intervals(job);
    job->run = run_corridor, job->cost *= 3, job->scratch += 6 * job->program->outputs * sizeof(Vector);
    return SIZE(job, 'b') == 2 && job->program->outputs <= job->program->inputs;
}
