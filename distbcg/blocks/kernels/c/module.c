/* Python bindings: check the arrays, release the GIL, call one instruction set. See _native.pyi. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "kernels.h"

static const instruction_set *sets[3];
static int set_count;

/* The buffers that one call holds. After the first error the getters do nothing. */
typedef struct {
    Py_buffer held[12];
    int count, failed;
} call;

static void require(call *c, int condition, const char *message)
{
    if (c->failed || condition) return;
    PyErr_SetString(PyExc_ValueError, message);
    c->failed = 1;
}

static Py_buffer *hold(call *c, PyObject *object, int flags, const char *formats, idx itemsize)
{
    Py_buffer *view = &c->held[c->count];
    if (c->failed || PyObject_GetBuffer(object, view, flags | PyBUF_FORMAT)) return c->failed = 1, NULL;
    c->count++;
    require(c, view->itemsize == itemsize && strchr(formats, view->format[0]), "an array has the wrong type");
    return c->failed ? NULL : view;
}

/* A block of the shape of `like`, where that is given; a negative extent there allows any. */
static block get_block(call *c, PyObject *object, int flags, block like)
{
    Py_buffer *v = hold(c, object, flags | PyBUF_STRIDES, "d", 8);
    require(c, v && v->ndim == 2, "a block must have two dimensions");
    if (c->failed) return (block){0};
    block b = {v->buf, v->shape[0], v->shape[1], v->strides[1] / 8};
    require(c, b.rows <= 1 || !b.cols || v->strides[0] == 8, "a block must be column-major");
    require(c, (like.rows < 0 || like.rows == b.rows) && (like.cols < 0 || like.cols == b.cols),
            "blocks differ in shape");
    return b;
}

static const block ANY = {NULL, -1, -1, 0};
enum { READ = 0, WRITE = PyBUF_WRITABLE };

static void *get_flat(call *c, PyObject *object, int flags, const char *formats, idx itemsize, idx least)
{
    Py_buffer *v = hold(c, object, flags | PyBUF_C_CONTIGUOUS, formats, itemsize);
    require(c, v && v->len >= least * itemsize, "an array is too short");
    return c->failed ? NULL : v->buf;
}

static idx last_length(call *c) { return c->failed ? 0 : c->held[c->count - 1].len / c->held[c->count - 1].itemsize; }

static double *get_doubles(call *c, PyObject *object, int flags, idx least)
{
    return get_flat(c, object, flags, "d", 8, least);
}

static double *get_optional(call *c, PyObject *object, int flags, idx least)
{
    return object == Py_None ? NULL : get_doubles(c, object, flags, least);
}

static const instruction_set *get_set(call *c, const char *name)
{
    for (int i = 0; i < set_count; i++)
        if (!strcmp(sets[i]->name, name)) return sets[i];
    require(c, 0, "this processor lacks that instruction set");
    return NULL;
}

static PyObject *finish(call *c, int status)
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

static PyObject *gram(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *X, *Y, *G;
    if (!PyArg_ParseTuple(args, "sOOO", &name, &X, &Y, &G)) return NULL;
    call c = {0};
    const instruction_set *set = get_set(&c, name);
    block x = get_block(&c, X, READ, ANY), y = get_block(&c, Y, READ, x);
    double *g = get_doubles(&c, G, WRITE, x.cols * x.cols);
    RUN(c, set->gram(x, y, g));
}

static PyObject *update_gram(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *Q, *T, *Pi, *D, *Phi, *G, *Norms;
    if (!PyArg_ParseTuple(args, "sOOOOOOO", &name, &Q, &T, &Pi, &D, &Phi, &G, &Norms)) return NULL;
    call c = {0};
    const instruction_set *set = get_set(&c, name);
    block q = get_block(&c, Q, WRITE, ANY), t = get_block(&c, T, READ, q);
    idx square = q.cols * q.cols;
    double *pi = get_doubles(&c, Pi, READ, square), *d = get_optional(&c, D, READ, q.rows);
    double *phi = get_optional(&c, Phi, READ, square), *g = get_optional(&c, G, WRITE, square);
    double *norms = get_doubles(&c, Norms, WRITE, q.cols);
    RUN(c, set->update_gram(q, t, pi, d, phi, g, norms));
}

static PyObject *advance(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *X, *C, *Q, *S, *Z, *D, *Inverse, *Psi;
    if (!PyArg_ParseTuple(args, "sOOOOOOOO", &name, &X, &C, &Q, &S, &Z, &D, &Inverse, &Psi)) return NULL;
    call c = {0};
    const instruction_set *set = get_set(&c, name);
    block q = get_block(&c, Q, WRITE, ANY), s = get_block(&c, S, WRITE, q);
    block z = Z == Py_None ? (block){0} : get_block(&c, Z, READ, q);
    block x = get_block(&c, X, WRITE, (block){NULL, q.rows, -1, 0});
    require(&c, q.cols > 0 && x.cols <= q.cols, "X has more columns than Q, or Q has none");
    double *step = get_doubles(&c, C, READ, q.cols * x.cols), *d = get_optional(&c, D, READ, q.rows);
    double *inverse = get_doubles(&c, Inverse, READ, q.cols * q.cols);
    double *psi = get_doubles(&c, Psi, READ, q.cols * q.cols);
    RUN(c, set->advance(x, step, q, s, z, d, inverse, psi));
}

/* Sparse structure is trusted beyond its lengths: it comes from PETSc and from find_runs. */
static sparse get_sparse(call *c, PyObject *Start, PyObject *Column, PyObject *Value, idx rows)
{
    sparse a = {get_flat(c, Start, READ, "lq", 8, rows + 1)};
    idx entries = c->failed ? 0 : a.start[rows];
    a.column = get_flat(c, Column, READ, "il", 4, entries);
    a.value = get_doubles(c, Value, READ, entries);
    return a;
}

static panel get_panel(call *c, PyObject *object, idx mask, idx cols, const instruction_set *set)
{
    Py_buffer *v = hold(c, object, PyBUF_C_CONTIGUOUS | WRITE, "d", 8);
    require(c, v && v->ndim == 2 && v->shape[1] >= cols && v->shape[1] % set->lanes == 0 && v->shape[0] > mask,
            "the panel does not fit the block");
    return c->failed ? (panel){0} : (panel){v->buf, v->shape[1], mask};
}

static groups get_groups(call *c, PyObject *Edges, PyObject *Gram, idx cols)
{
    groups g = {get_flat(c, Edges, READ, "lq", 8, 1)};
    g.count = last_length(c) - 1;
    idx entries = 0;
    for (idx k = 0; k < g.count; k++) {
        require(c, 0 <= g.edge[k] && g.edge[k] <= g.edge[k + 1] && g.edge[k + 1] <= cols, "bad group edges");
        entries += (g.edge[k + 1] - g.edge[k]) * (g.edge[k + 1] - g.edge[k]);
    }
    g.gram = get_doubles(c, Gram, WRITE, entries);
    return g;
}

static PyObject *multiply(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *Start, *Column, *Value, *Run, *Rows, *Reach, *Panel, *S, *T, *Edges, *Gram;
    Py_ssize_t mask;
    if (!PyArg_ParseTuple(args, "s(OOO)OOOOnOOOO", &name, &Start, &Column, &Value, &Run, &Rows, &Reach, &Panel,
                          &mask, &S, &T, &Edges, &Gram))
        return NULL;
    call c = {0};
    const instruction_set *set = get_set(&c, name);
    block s = get_block(&c, S, READ, ANY), t = get_block(&c, T, WRITE, s);
    sparse a = get_sparse(&c, Start, Column, Value, s.rows);
    int listed = Rows != Py_None;
    const int32_t *index = get_flat(&c, listed ? Rows : Reach, READ, "il", 4, listed ? 0 : (s.rows + CHUNK - 1) / CHUNK);
    idx count = listed ? last_length(&c) : s.rows;
    a.run = get_flat(&c, Run, READ, "B", 1, count);
    panel from = get_panel(&c, Panel, mask, s.cols, set);
    groups g = get_groups(&c, Edges, Gram, s.cols);
    RUN(c, listed ? set->multiply_rows(a, index, count, from, s, t, g) : set->multiply(a, index, from, s, t, g));
}

static PyObject *subtract_product(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *Start, *Column, *Value, *X, *Halo, *R;
    if (!PyArg_ParseTuple(args, "s(OOO)OOO", &name, &Start, &Column, &Value, &X, &Halo, &R)) return NULL;
    call c = {0};
    const instruction_set *set = get_set(&c, name);
    block x = get_block(&c, X, READ, ANY), r = get_block(&c, R, WRITE, x);
    block halo = get_block(&c, Halo, READ, (block){NULL, -1, x.cols, 0});
    sparse a = get_sparse(&c, Start, Column, Value, x.rows);
    RUN(c, set->subtract_product(a, x, halo, r));
}

static int runs(const int64_t *start, const int32_t *column, const int32_t *rows, idx count, uint8_t *run)
{
    for (idx i = 0; i < count; i += run[i]) {
        idx row = rows ? rows[i] : i, length = start[row + 1] - start[row];
        for (run[i] = 1; run[i] < MAX_RUN && i + run[i] < count && (i + run[i]) % CHUNK; run[i]++) {
            idx next = row + run[i];
            if ((rows && rows[i + run[i]] != next) || start[next + 1] - start[next] != length ||
                memcmp(column + start[row], column + start[next], length * sizeof *column))
                break;
        }
    }
    return 0;
}

static PyObject *find_runs(PyObject *self, PyObject *args)
{
    PyObject *Start, *Column, *Rows, *Run;
    if (!PyArg_ParseTuple(args, "OOOO", &Start, &Column, &Rows, &Run)) return NULL;
    call c = {0};
    const int64_t *start = get_flat(&c, Start, READ, "lq", 8, 1);
    idx count = last_length(&c) - 1;
    const int32_t *column = get_flat(&c, Column, READ, "il", 4, c.failed ? 0 : start[count]);
    const int32_t *rows = Rows == Py_None ? NULL : get_flat(&c, Rows, READ, "il", 4, 0);
    if (Rows != Py_None) count = last_length(&c);
    uint8_t *run = get_flat(&c, Run, WRITE, "B", 1, count);
    RUN(c, runs(start, column, rows, count, run));
}

static int gather_rows(block s, const int64_t *rows, idx count, panel to)
{
    for (idx first = 0; first < count; first += CHUNK)
        for (idx j = 0; j < s.cols; j++)
            for (idx i = first; i < count && i < first + CHUNK; i++) to.a[i * to.stride + j] = s.a[j * s.ld + rows[i]];
    return 0;
}

static PyObject *gather(PyObject *self, PyObject *args)
{
    PyObject *S, *Rows, *Panel;
    if (!PyArg_ParseTuple(args, "OOO", &S, &Rows, &Panel)) return NULL;
    call c = {0};
    block s = get_block(&c, S, READ, ANY);
    const int64_t *rows = get_flat(&c, Rows, READ, "lq", 8, 0);
    idx count = last_length(&c);
    panel to = get_panel(&c, Panel, count - 1, s.cols, &portable_set);
    RUN(c, gather_rows(s, rows, count, to));
}

static PyObject *instruction_sets(PyObject *self, PyObject *unused)
{
    PyObject *lanes = PyDict_New();
    for (int i = 0; lanes && i < set_count; i++) {
        PyObject *count = PyLong_FromLong(sets[i]->lanes);
        if (!count || PyDict_SetItemString(lanes, sets[i]->name, count)) Py_CLEAR(lanes);
        Py_XDECREF(count);
    }
    return lanes;
}

static PyMethodDef methods[] = {
    {"gram", gram, METH_VARARGS, NULL},
    {"update_gram", update_gram, METH_VARARGS, NULL},
    {"advance", advance, METH_VARARGS, NULL},
    {"multiply", multiply, METH_VARARGS, NULL},
    {"subtract_product", subtract_product, METH_VARARGS, NULL},
    {"find_runs", find_runs, METH_VARARGS, NULL},
    {"gather", gather, METH_VARARGS, NULL},
    {"instruction_sets", instruction_sets, METH_NOARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", NULL, -1, methods};

PyMODINIT_FUNC PyInit__native(void)
{
    set_count = 0;
#ifdef HAVE_X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f")) sets[set_count++] = &avx512_set;
        sets[set_count++] = &avx2_set;
    }
#endif
    sets[set_count++] = &portable_set;
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "CHUNK", CHUNK)) Py_CLEAR(module);
    return module;
}
