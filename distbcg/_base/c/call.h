/* One call from Python: arrays of any strides come in as padded copies, and go out as new arrays. */
#pragma once
#include "array.h"
#include "matrix.h"

enum { MOST_MATRICES = 24, ON_STACK = 8192 };

/* After the first error every matrix is empty, so the arithmetic that follows does nothing. */
typedef struct {
    PyObject *const *args;
    Py_buffer held[MOST_MATRICES];
    double *allocated[MOST_MATRICES];
    int holds, allocations, failed;
    idx used;
    double stack[ON_STACK] __attribute__((aligned(64)));
} call;

static void require(call *c, int condition, const char *message)
{
    if (c->failed || condition) return;
    PyErr_SetString(PyExc_ValueError, message);
    c->failed = 1;
}

static matrix zeros(call *c, idx rows, idx cols)
{
    matrix m = {c->stack + c->used, rows, cols, (cols + LANES - 1) / LANES * LANES};
    idx size = rows * m.ld;
    if (c->failed) return (matrix){c->stack};
    if (c->used + size <= ON_STACK) c->used += size;
    else if ((m.a = PyMem_Malloc(size * sizeof(double)))) c->allocated[c->allocations++] = m.a;
    else return PyErr_NoMemory(), c->failed = 1, (matrix){c->stack};
    memset(m.a, 0, size * sizeof(double));
    return m;
}

/* An array's own memory. A vector counts as one row. */
typedef struct {
    char *a;
    idx rows, cols, row_bytes, column_bytes;
} view;

#define ENTRY(v, i, j) (*(double *)((v).a + (i) * (v).row_bytes + (j) * (v).column_bytes))
enum { ANY = -1, READ = 0, WRITE = PyBUF_WRITABLE };

static view view_of(call *c, PyObject *object, int flags, idx rows, idx cols)
{
    array a;
    if (c->failed || !read_array(object, flags, &a, &c->held[c->holds])) return c->failed = 1, (view){0};
    c->holds += c->held[c->holds].obj != NULL;
    require(c, a.format == 'd' && (a.ndim == 1 || a.ndim == 2), "an array is no real vector or matrix");
    if (c->failed) return (view){0};
    int last = a.ndim - 1;
    view v = {a.data, last ? a.shape[0] : 1, a.shape[last], a.strides[0], a.strides[last]};
    require(c, (rows == ANY || rows == v.rows) && (cols == ANY || cols == v.cols), "arrays differ in shape");
    return c->failed ? (view){0} : v;
}

static view argument(call *c, int number, int flags, idx rows, idx cols)
{
    return view_of(c, c->args[number], flags, rows, cols);
}

/* Any number of leading entries. */
static view at_least(call *c, int number, idx cols)
{
    view v = argument(c, number, READ, 1, ANY);
    require(c, v.cols >= cols, "a vector is too short");
    return v;
}

static view square(call *c, int number)
{
    view v = argument(c, number, READ, ANY, ANY);
    require(c, v.rows == v.cols && v.rows, "a matrix is empty or not square");
    return v;
}

static double number_in(call *c, int number)
{
    double value = c->failed ? 0 : PyFloat_AsDouble(c->args[number]);
    if (value == -1 && PyErr_Occurred()) c->failed = 1;
    return value;
}

static view view_on(matrix m) { return (view){(char *)m.a, m.rows, m.cols, m.ld * sizeof(double), sizeof(double)}; }

static view transposed(view v) { return (view){v.a, v.cols, v.rows, v.column_bytes, v.row_bytes}; }

static view some_rows(view v, idx first, idx rows)
{
    return (view){v.a + first * v.row_bytes, rows, v.cols, v.row_bytes, v.column_bytes};
}

static void assign(call *c, view to, view from)
{
    for (idx i = 0; !c->failed && i < to.rows; i++)
        if (to.cols > LANES && to.column_bytes == sizeof(double) && from.column_bytes == sizeof(double))
            memcpy(&ENTRY(to, i, 0), &ENTRY(from, i, 0), to.cols * sizeof(double));
        else
            for (idx j = 0; j < to.cols; j++) ENTRY(to, i, j) = ENTRY(from, i, j);
}

static matrix copy_of(call *c, view v)
{
    matrix m = zeros(c, v.rows, v.cols);
    assign(c, view_on(m), v);
    return m;
}

static matrix load(call *c, int number, idx rows, idx cols) { return copy_of(c, argument(c, number, READ, rows, cols)); }

/* Takes the reference to `shape`. */
static PyObject *new_array(call *c, PyObject *shape, view from)
{
    PyObject *result = shape && !c->failed ? PyObject_CallFunctionObjArgs(numpy.empty, shape, NULL) : NULL;
    Py_XDECREF(shape);
    array a;
    Py_buffer held;
    if (!result || !read_array(result, WRITE, &a, &held)) return Py_XDECREF(result), c->failed = 1, NULL;
    assign(c, (view){a.data, from.rows, from.cols, from.cols * sizeof(double), sizeof(double)}, from);
    PyBuffer_Release(&held);
    return result;
}

static PyObject *new_matrix(call *c, view v) { return new_array(c, Py_BuildValue("nn", v.rows, v.cols), v); }

static PyObject *new_vector(call *c, matrix row) { return new_array(c, PyLong_FromSsize_t(row.cols), view_on(row)); }

static PyObject *run(PyObject *(*function)(call *), int wanted, PyObject *const *args, Py_ssize_t count)
{
    if (count != wanted) return PyErr_Format(PyExc_TypeError, "%d arguments are needed, not %zd", wanted, count);
    call c;
    c.args = args, c.holds = c.allocations = c.failed = c.used = 0;
    PyObject *result = function(&c);
    while (c.holds) PyBuffer_Release(&c.held[--c.holds]);
    while (c.allocations) PyMem_Free(c.allocated[--c.allocations]);
    if (c.failed) Py_CLEAR(result);
    return result;
}
