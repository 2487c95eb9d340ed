/* What the parts of the kernel share. docs/kernel.rst gives the plan, and the rules for rounding. */
#ifndef KERNEL_H
#define KERNEL_H

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__ || defined(__ASSOCIATIVE_MATH__) || FLT_EVAL_METHOD != 0
#error "The bounds need IEEE 754 arithmetic in double precision, as it is written."
#endif

#define EPS 0x1p-52 /* these two are those of _arrays.py */
#define TINY 1e-150
#define WEIGHT_ULPS 4 /* that of _graph/nodes.py */

typedef ptrdiff_t Index;

/* The functions that the kernel has, by their names in _graph/table.py. */
#define FUNCTIONS(X)                                                                                       \
    X(relu) X(abs) X(leaky_relu) X(clip) X(tanh) X(sigmoid) X(sin) X(cos) X(power) X(tan) X(asin) X(acos)  \
    X(atan) X(sinh) X(cosh) X(exp) X(log) X(softplus) X(elu) X(step) X(impulse)
#define ENUMERATE(name) F_##name,
enum { FUNCTIONS(ENUMERATE) FUNCTION_COUNT };

#define MOST_KINKS 2

/* The numbers of an entry of the table. */
typedef struct {
    int code, kinks;
    bool piecewise_linear;
    double least, greatest, ulps, kink[MOST_KINKS];
    double parameter[2]; /* a power's are the numerator and the denominator of its exponent */
} Function;

enum { AFFINE, ELEMENTWISE, PRODUCT };

typedef struct {
    int kind;
    bool sharp, guarded, buried; /* as in _graph/nodes.py and graph.py */
    Index start, size, count;    /* count is the number of sources */
    Index *sources;
    Function function;
    double *weight, *bias, *doubt, *bias_doubt, *ratios; /* the last three may be NULL */
    Index *row_starts, *entries; /* if not NULL, `weight` holds only the nonzeros, which read these entries */
} Node;

/* The most that an entry's range matters to a node that reads it. */
enum { FEEDS_NO_FUNCTION, FEEDS_RECTIFIER, FEEDS_FUNCTION };

/* A graph. */
typedef struct {
    Index inputs, outputs, size, count;
    Index *output;
    Node *nodes;
    Index *last_reader; /* for each entry, the last node that reads it, or -1 */
    char *feeds;        /* for each entry */
    Index widest;       /* the most sources or entries of a node */
    Index longest_sum;  /* the most terms in a sum going forward, plus the most going back */
    Index weights;      /* those that are multiplied */
    Index switches;     /* the piecewise-linear entries */
    Index buried;       /* those of them in buried nodes */
} Program;

/* The terms of one row of an affine node. */
typedef struct {
    Index count;
    const Index *entries;
    const double *weights;
} Row;

static inline Row row_of(const Node *node, Index row) {
    if (!node->row_starts) return (Row){node->count, node->sources, node->weight + row * node->count};
    Index first = node->row_starts[row];
    return (Row){node->row_starts[row + 1] - first, node->entries + first, node->weight + first};
}

/* A view of one of Python's arrays, with strides in items. `data` is NULL for None. */
typedef struct {
    void *data;
    Index stride[3];
} Array;

static inline double *at(const Array *array, Index i, Index j, Index k) {
    return (double *)array->data + i * array->stride[0] + j * array->stride[1] + k * array->stride[2];
}

#define MOST_ARRAYS 16

/* One call. It is made of tasks that share nothing, so any thread may do any of them. */
typedef struct Job {
    const Program *program;
    Array arrays[MOST_ARRAYS];
    Index sizes[26]; /* by the letters of the operation's signature */
    double number;
    Index tasks;
    size_t scratch; /* the bytes that a thread needs */
    double cost;    /* of a task, roughly, in nanoseconds */
    void (*run)(const struct Job *job, Index task, void *scratch);
} Job;

#define SIZE(job, letter) ((job)->sizes[(letter) - 'a'])

/* An operation's signature has a word for each argument. "=a" is a whole number, which it calls a, and "*" is
 * the job's float. "nc" is an array of n by c floats. Before an array, ">" means that it is written, "?" that it
 * may be None, "!" that it must be contiguous and "#" that it holds bytes. A program has i inputs, o outputs,
 * t entries on its tape, and s switches. `plan` fills in the rest of the job, and says whether the sizes fit. */
typedef struct {
    const char *name, *signature;
    bool has_program;
    bool (*plan)(Job *job);
} Operation;

/* One table for each set of vector instructions, in the same order, each ending with a NULL name. */
extern const Operation portable_operations[], avx2_operations[], avx512_operations[];

/* program.c */
bool prepare_program(Program *program);
void free_program(Program *program);

/* threads.c: do the tasks from `first` to before `last`. False if memory ran out. */
bool run_tasks(const Job *job, Index first, Index last, int threads);
void prepare_threads(void);

#endif
