/* The Python module. It checks every size and index, so that no argument can make the kernel stray. */
#define Py_LIMITED_API 0x030b0000
#include <Python.h>

#include "kernel.h"

#define SLICE_NANOSECONDS 30e6 /* Ctrl-C is noticed about this often */
#define BRIEF_NANOSECONDS 20e3 /* a shorter job keeps the interpreter's lock, which is dear to get back */
#define MOST_SIZE ((Index)1 << 40)
#define CAPSULE "overtpoly program"
#define TEXT(x) #x
#define TEXT_OF(x) TEXT(x)

static const Operation *operations = portable_operations;
static int thread_count = 1;

static bool refuse(const char *why) {
    if (!PyErr_Occurred()) PyErr_Format(PyExc_ValueError, "The kernel was given %s.", why);
    return false;
}

static bool holds(const Py_buffer *view, const char *formats, size_t size) {
    bool fits = (size_t)view->itemsize == size && view->format[0] && strchr(formats, view->format[0]);
    for (int axis = 0; fits && axis < view->ndim; axis++) fits = view->strides[axis] % view->itemsize == 0;
    return fits && (uintptr_t)view->buf % size == 0;
}

/* ---- Programs ---- */

/* A copy of a contiguous array. `*count` is the number of items it must have, or -1 to be told. */
static void *copied(PyObject *object, const char *formats, size_t size, Index *count) {
    Py_buffer view;
    void *copy = NULL;
    if (PyObject_GetBuffer(object, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) return NULL;
    if (!holds(&view, formats, size) || (*count >= 0 && *count != view.len / view.itemsize))
        refuse("an array of the wrong type or size");
    else if (!(copy = malloc(view.len + 1)))
        PyErr_NoMemory();
    else
        memcpy(copy, view.buf, view.len), *count = view.len / view.itemsize;
    PyBuffer_Release(&view);
    return copy;
}

static bool read_floats(PyObject *object, Index count, double **floats) {
    return object == Py_None || (*floats = copied(object, "d", sizeof(double), &count));
}

static bool read_entries(PyObject *object, Index limit, Index **entries, Index *count) {
    *count = -1;
    if (!(*entries = copied(object, "lqn", sizeof(Index), count))) return false;
    for (Index k = 0; k < *count; k++)
        if ((*entries)[k] < 0 || (*entries)[k] >= limit) return refuse("an entry that is not on the tape");
    return true;
}

static bool read_affine(PyObject *parts, Node *node) {
    PyObject *weight, *bias, *doubt, *bias_doubt, *ratios;
    Index all = node->size * node->count;
    return PyArg_ParseTuple(parts, "OOOOO", &weight, &bias, &doubt, &bias_doubt, &ratios) &&
           read_floats(weight, all, &node->weight) && read_floats(bias, node->size, &node->bias) &&
           read_floats(doubt, all, &node->doubt) && read_floats(bias_doubt, node->size, &node->bias_doubt) &&
           read_floats(ratios, all + 2 * node->size, &node->ratios) && node->weight && node->bias &&
           !node->doubt == !node->bias_doubt;
}

static bool read_function(PyObject *parts, Function *f) {
    int linear;
    if (!PyArg_ParseTuple(parts, "ip(dd)di(dd)(dd)", &f->code, &linear, &f->least, &f->greatest, &f->ulps,
                          &f->kinks, &f->kink[0], &f->kink[1], &f->parameter[0], &f->parameter[1]))
        return false;
    f->piecewise_linear = linear;
    return f->code >= 0 && f->code < FUNCTION_COUNT && f->kinks >= 0 && f->kinks <= MOST_KINKS;
}

static bool read_node(PyObject *item, Node *node) {
    PyObject *sources, *parts;
    int sharp, guarded, buried;
    if (!PyArg_ParseTuple(item, "inpppOO!", &node->kind, &node->size, &sharp, &guarded, &buried, &sources,
                          &PyTuple_Type, &parts) ||
        !read_entries(sources, node->start, &node->sources, &node->count) || node->size < 0 ||
        node->size > INT32_MAX || node->count > INT32_MAX)
        return false;
    node->sharp = sharp, node->guarded = guarded, node->buried = buried;
    if (node->kind == AFFINE) return read_affine(parts, node);
    if (node->kind == ELEMENTWISE) return node->count == node->size && read_function(parts, &node->function);
    return node->kind == PRODUCT && node->count == 2 * node->size;
}

static void destroy(PyObject *capsule) { free_program(PyCapsule_GetPointer(capsule, CAPSULE)); }

static PyObject *make_program(PyObject *module, PyObject *arguments) {
    PyObject *nodes, *outputs, *capsule = NULL;
    Program *program = calloc(1, sizeof(Program));
    if (!program) return PyErr_NoMemory();
    bool read = PyArg_ParseTuple(arguments, "nO!O", &program->inputs, &PyTuple_Type, &nodes, &outputs) &&
                program->inputs >= 0 && program->inputs <= INT32_MAX &&
                (program->nodes = calloc(1 + (program->count = PyTuple_Size(nodes)), sizeof(Node)));
    program->size = program->inputs;
    for (Index index = 0; read && index < program->count; index++) {
        program->nodes[index].start = program->size;
        if ((read = read_node(PyTuple_GetItem(nodes, index), &program->nodes[index])))
            program->size += program->nodes[index].size;
    }
    if (!read || !read_entries(outputs, program->size, &program->output, &program->outputs))
        refuse("a malformed graph");
    else if (!prepare_program(program))
        PyErr_NoMemory();
    else
        capsule = PyCapsule_New(program, CAPSULE, destroy);
    if (!capsule) free_program(program);
    return capsule;
}

/* ---- Operations ---- */

/* Check one array against its word of the signature. As in NumPy, an input's axis of length 1 is repeated. */
static bool read_array(const char *word, size_t length, PyObject *object, Job *job, Array *array, Py_buffer *view) {
    size_t marks = strspn(word, ">?!#");
    bool written = memchr(word, '>', marks), bytes = memchr(word, '#', marks), whole = memchr(word, '!', marks);
    if (object == Py_None && memchr(word, '?', marks)) return true;
    int flags = PyBUF_FORMAT | (whole ? PyBUF_C_CONTIGUOUS : PyBUF_STRIDES) | (written ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(object, view, flags)) return false;
    if ((size_t)view->ndim != length - marks || !holds(view, bytes ? "B" : "d", bytes ? 1 : sizeof(double)))
        return refuse("an array of the wrong type");
    array->data = view->buf;
    for (int axis = 0; axis < view->ndim; axis++) {
        Index *size = &SIZE(job, word[marks + axis]);
        if (*size < 0) *size = view->shape[axis];
        if (*size == view->shape[axis])
            array->stride[axis] = view->strides[axis] / view->itemsize;
        else if (written || whole || view->shape[axis] != 1)
            return refuse("an array of the wrong shape");
    }
    return true;
}

static bool read_job(const Operation *operation, PyObject *const *arguments, Index count, Job *job, Py_buffer *views) {
    Index next = 0, arrays = 0;
    for (int letter = 0; letter < 26; letter++) job->sizes[letter] = -1;
    if (operation->has_program) {
        const Program *program = job->program = count ? PyCapsule_GetPointer(arguments[next++], CAPSULE) : NULL;
        if (!program) return refuse("no program");
        SIZE(job, 'i') = program->inputs, SIZE(job, 'o') = program->outputs;
        SIZE(job, 't') = program->size, SIZE(job, 's') = program->switches;
    }
    for (const char *word = operation->signature; *word; word += strspn(word, " ")) {
        size_t length = strcspn(word, " ");
        if (next == count) return refuse("too few arguments");
        if (*word == '=') {
            Index value = SIZE(job, word[1]) = PyNumber_AsSsize_t(arguments[next++], NULL);
            if (value < 0 || value > MOST_SIZE) return refuse("a number out of range");
        } else if (*word == '*') {
            if ((job->number = PyFloat_AsDouble(arguments[next++])) == -1 && PyErr_Occurred()) return false;
        } else {
            if (!read_array(word, length, arguments[next++], job, &job->arrays[arrays], &views[arrays])) return false;
            arrays++;
        }
        word += length;
    }
    return (next == count && operation->plan(job)) || refuse("arguments that do not fit together");
}

static bool run_job(const Job *job) {
    Index slice = thread_count * (1 + (Index)(SLICE_NANOSECONDS / job->cost));
    for (Index first = 0; first < job->tasks; first += slice) {
        if (first && PyErr_CheckSignals()) return false;
        int threads = thread_count;
        PyThreadState *state = job->tasks * job->cost > BRIEF_NANOSECONDS ? PyEval_SaveThread() : NULL;
        bool done = run_tasks(job, first, first + slice < job->tasks ? first + slice : job->tasks, threads);
        if (state) PyEval_RestoreThread(state);
        if (!done) return PyErr_NoMemory();
    }
    return true;
}

/* `which` is the operation's place in the tables. */
static PyObject *call(PyObject *which, PyObject *const *arguments, Py_ssize_t count) {
    Job job = {0};
    Py_buffer views[MOST_ARRAYS];
    for (int k = 0; k < MOST_ARRAYS; k++) views[k].obj = NULL;
    bool done = read_job(&operations[PyLong_AsLong(which)], arguments, count, &job, views) && run_job(&job);
    for (int k = 0; k < MOST_ARRAYS; k++)
        if (views[k].obj) PyBuffer_Release(&views[k]);
    return done ? Py_NewRef(Py_None) : NULL;
}

/* ---- Settings ---- */

static const Operation *table_of(const char *name) {
#ifdef __x86_64__
    bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    bool avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    if (!strcmp(name, "avx512")) return avx512 ? avx512_operations : NULL;
    if (!strcmp(name, "avx2")) return avx2 ? avx2_operations : NULL;
#endif
    return strcmp(name, "portable") ? NULL : portable_operations;
}

static PyObject *use_instructions(PyObject *module, PyObject *arguments) {
    const char *name;
    if (!PyArg_ParseTuple(arguments, "s", &name)) return NULL;
    const Operation *table = table_of(name);
    if (table) operations = table;
    return PyBool_FromLong(table != NULL);
}

static PyObject *use_threads(PyObject *module, PyObject *arguments) {
    int count;
    if (!PyArg_ParseTuple(arguments, "i", &count)) return NULL;
    thread_count = count < 1 ? 1 : count;
    return Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"program", make_program, METH_VARARGS, "A graph, from its number of inputs, its nodes and its outputs."},
    {"use_instructions", use_instructions, METH_VARARGS, "Use these vector instructions, if the processor has them."},
    {"use_threads", use_threads, METH_VARARGS, "Use at most this many threads."},
    {0},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", NULL, -1, methods};

#define NAME(name) #name " "

PyMODINIT_FUNC PyInit__native(void) {
    static PyMethodDef callables[16];
    PyObject *module = PyModule_Create(&definition);
    bool failed = !module || PyModule_AddStringConstant(module, "digest", TEXT_OF(DIGEST)) ||
                  PyModule_AddStringConstant(module, "functions", FUNCTIONS(NAME));
    for (long k = 0; !failed && portable_operations[k].name; k++) {
        const Operation *operation = &portable_operations[k];
        callables[k] = (PyMethodDef){operation->name, (PyCFunction)(void (*)(void))call, METH_FASTCALL, operation->signature};
        PyObject *which = PyLong_FromLong(k), *function = which ? PyCFunction_New(&callables[k], which) : NULL;
        failed = !function || PyModule_AddObjectRef(module, operation->name, function);
        Py_XDECREF(which);
        Py_XDECREF(function);
    }
    if (failed) Py_CLEAR(module);
    prepare_threads();
    return module;
}
