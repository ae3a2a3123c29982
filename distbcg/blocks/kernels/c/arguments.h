/* Checking the arrays of a call from Python, and running a kernel without the GIL. */
#pragma once
#include "../../../_base/c/array.h"
#include "kernels.h"

extern const instruction_set *sets[3];
extern int set_count;

/* The buffers that one call holds. After the first error the getters do nothing. */
typedef struct {
    int count, failed;
    array last;
    Py_buffer held[40];
} call;

/* An initialiser would clear all the buffers. */
#define BEGIN(c) call c; c.count = c.failed = 0

static inline void require(call *c, int condition, const char *message)
{
    if (c->failed || condition) return;
    PyErr_SetString(PyExc_ValueError, message);
    c->failed = 1;
}

/* The answer lasts until the next. */
static inline array *hold(call *c, PyObject *object, int flags, const char *formats, idx itemsize)
{
    if (c->failed || !read_array(object, flags, &c->last, &c->held[c->count])) return c->failed = 1, NULL;
    c->count += c->held[c->count].obj != NULL;
    require(c, c->last.itemsize == itemsize && strchr(formats, c->last.format), "an array has the wrong type");
    return c->failed ? NULL : &c->last;
}

/* A block with any strides, of the shape of `like`; a negative extent there allows any. */
static inline block get_strided(call *c, PyObject *object, int flags, block like)
{
    array *v = hold(c, object, flags, "d", 8);
    require(c, v && v->ndim == 2, "a block must have two dimensions");
    if (c->failed) return (block){0};
    block b = {(double *)v->data, v->shape[0], v->shape[1], v->strides[1] / 8, v->shape[0] > 1 && v->shape[1] ? v->strides[0] / 8 : 1};
    require(c, v->strides[0] % 8 == 0 && v->strides[1] % 8 == 0, "a block must be aligned");
    require(c, (like.rows < 0 || like.rows == b.rows) && (like.cols < 0 || like.cols == b.cols),
            "blocks differ in shape");
    return b;
}

/* The same, stored as `like` is: by columns, or by rows that are padded to whole cache lines. */
static inline block get_block(call *c, PyObject *object, int flags, block like)
{
    block b = get_strided(c, object, flags, like);
    require(c, b.step == 1 || (b.ld == 1 && b.step % 8 == 0 && b.step >= b.cols),
            "a block must be column-major, or have padded rows");
    require(c, !like.step || !b.cols || (like.step == 1) == (b.step == 1), "blocks differ in layout");
    return b;
}

#define ANY ((block){NULL, -1, -1, 0})
enum { READ = 0, WRITE = PyBUF_WRITABLE };

static inline void *get_flat(call *c, PyObject *object, int flags, const char *formats, idx itemsize, idx least)
{
    array *v = hold(c, object, flags | PyBUF_C_CONTIGUOUS, formats, itemsize);
    require(c, v && v->bytes >= least * itemsize, "an array is too short");
    return c->failed ? NULL : v->data;
}

static inline idx last_length(call *c) { return c->failed ? 0 : c->last.bytes / c->last.itemsize; }

static inline double *get_doubles(call *c, PyObject *object, int flags, idx least)
{
    return get_flat(c, object, flags, "d", 8, least);
}

static inline double *get_optional(call *c, PyObject *object, int flags, idx least)
{
    return object == Py_None ? NULL : get_doubles(c, object, flags, least);
}

static inline idx real_size(call *c, PyObject *object)
{
    array a;
    Py_buffer held;
    if (c->failed || !read_array(object, READ, &a, &held)) return c->failed = 1, 8;
    PyBuffer_Release(&held);
    return a.itemsize == 4 ? 4 : 8;
}

static inline void *get_reals(call *c, PyObject *object, int flags, idx size, idx least)
{
    return get_flat(c, object, flags, size == 4 ? "f" : "d", size, least);
}

static inline const instruction_set *get_set(call *c, const char *name)
{
    for (int i = 0; i < set_count; i++)
        if (!strcmp(sets[i]->name, name)) return sets[i];
    require(c, 0, "this processor lacks that instruction set");
    return NULL;
}

static inline PyObject *finish(call *c, int status)
{
    while (c->count) PyBuffer_Release(&c->held[--c->count]);
    if (c->failed) return NULL;
    if (status) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

#define RUN(c, work)                                                                                        \
    int status = 0;                                                                                         \
    if (!c.failed) {                                                                                        \
        Py_BEGIN_ALLOW_THREADS status = work;                                                               \
        Py_END_ALLOW_THREADS                                                                                \
    }                                                                                                       \
    return finish(&c, status)

/* The same, and returns a count that the work has left. */
#define COUNT(c, work, count)                                                                               \
    int status = 0;                                                                                         \
    if (!c.failed) {                                                                                        \
        Py_BEGIN_ALLOW_THREADS status = work;                                                               \
        Py_END_ALLOW_THREADS                                                                                \
    }                                                                                                       \
    PyObject *none = finish(&c, status);                                                                    \
    Py_XDECREF(none);                                                                                       \
    return none ? PyLong_FromSsize_t(count) : NULL

/* Sparse structure is trusted beyond its lengths: it comes from PETSc and from find_runs. */
static inline sparse get_sparse(call *c, PyObject *Start, PyObject *Column, PyObject *Value, idx rows)
{
    sparse a = {get_flat(c, Start, READ, "lq", 8, rows + 1)};
    idx count = c->failed ? 0 : a.start[rows];
    a.column = get_flat(c, Column, READ, "il", 4, count);
    a.value = get_doubles(c, Value, READ, count);
    return a;
}

static inline entries get_entries(call *c, PyObject **arrays, idx rows, idx size)
{
    entries a = {get_flat(c, arrays[0], READ, "lq", 8, rows + 1)};
    idx count = c->failed ? 0 : a.start[rows];
    a.column = get_flat(c, arrays[1], READ, "il", 4, count);
    a.value = get_reals(c, arrays[2], READ, size, count);
    return a;
}

static inline void require_fit(call *c, const instruction_set *set, idx bytes)
{
    require(c, set && bytes > 0 && bytes % (8 * set->lanes) == 0 && bytes <= PANEL_VECTORS * 8 * set->lanes,
            "the panels' width does not fit the instruction set");
}

/* For pseudo-block CG: a block whose padded rows are as wide as the panels. */
static inline block get_panel_block(call *c, PyObject *object, block like, idx stride)
{
    block b = get_block(c, object, WRITE, like);
    require(c, b.cols <= stride && stride <= b.step && stride <= MOST_PSEUDO_BLOCK, "the block does not fit the panels");
    return b;
}

/* The functions of the module that other files than module.c define. */
#define BINDINGS(X)                                                                                         \
    X(multiply_blocks) X(add_blocks) X(transpose_blocks) X(block_diagonal) X(block_times) X(lump_mass) X(find_blocks) \
    X(strongest_links) X(block_norms) X(aggregate) X(smooth_aggregates) X(factor_aggregates)                \
    X(split_scaled) X(combine_scaled) X(cut_quads) X(sweep) X(find_runs) X(find_diagonals) X(find_couplings) X(compare_rows) X(digest) \
    X(find_roots) X(find_levels)                                                                            \
    X(pseudo_block_sweep) X(pseudo_block_update) X(pseudo_block_overlaps) X(pseudo_block_move) X(pseudo_block_forms)
#define DECLARE(name) PyObject *name(PyObject *self, PyObject *args);
BINDINGS(DECLARE)
