/* Python bindings: the module, the dense passes and the products. See _native.pyi. */
#include "arguments.h"

const instruction_set *sets[3];
int set_count;
numpy_facts numpy;

/* The two triangles of X'Y are the upper ones of X'Y and Y'X. */
static int both_triangles(int (*upper)(block, block, double *), block x, block y, double *g)
{
    idx m = x.cols;
    if (m < 2) return upper(x, y, g);
    double *other = malloc(m * m * sizeof(double));
    int status = !other || upper(x, y, g) || upper(y, x, other);
    for (idx i = 0; !status && i < m; i++) memcpy(g + i * m, other + i * m, i * sizeof(double));
    free(other);
    return status;
}

static PyObject *gram(PyObject *self, PyObject *args)
{
    const char *name;
    int whole = 0;
    PyObject *X, *Y, *G;
    if (!PyArg_ParseTuple(args, "sOOO|p", &name, &X, &Y, &G, &whole)) return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block x = get_block(&c, X, READ, ANY), y = get_block(&c, Y, READ, x);
    double *g = get_doubles(&c, G, WRITE, x.cols * x.cols);
    int (*upper)(block, block, double *) = c.failed ? NULL : x.step == 1 ? set->gram : set->gram_row_major;
    RUN(c, whole ? both_triangles(upper, x, y, g) : upper(x, y, g));
}

static int multiply_all(double *g, idx count, double factor)
{
    for (idx k = 0; g && k < count; k++) g[k] *= factor;
    return 0;
}

static PyObject *update_gram(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *Q, *T, *Pi, *D, *Phi, *G, *Norms;
    if (!PyArg_ParseTuple(args, "sOOOOOOO", &name, &Q, &T, &Pi, &D, &Phi, &G, &Norms)) return NULL;
    double uniform = PyFloat_Check(D) ? PyFloat_AsDouble(D) : 1;
    if (PyFloat_Check(D)) D = Py_None;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block q = get_block(&c, Q, WRITE, ANY), t = get_block(&c, T, READ, (block){NULL, q.rows, -1, 0, q.step});
    require(&c, q.cols > 0 && t.cols >= q.cols, "T has fewer columns than Q, or Q has none");
    require(&c, q.step == 1 || t.cols == q.cols, "blocks by rows differ in shape");
    idx square = q.cols * q.cols;
    double *pi = get_doubles(&c, Pi, READ, t.cols * q.cols), *d = get_optional(&c, D, READ, q.rows);
    double *phi = get_optional(&c, Phi, READ, square), *g = get_optional(&c, G, WRITE, square);
    double *norms = get_doubles(&c, Norms, WRITE, q.cols);
    require(&c, q.step == 1 || !g, "blocks by rows have no diagonal preconditioner");
    RUN(c, q.step == 1 ? set->update_gram(q, t, pi, d, phi, g, norms) || multiply_all(g, square, uniform)
                       : set->update_row_major(q, t, pi, phi, norms));
}

static PyObject *advance(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *X, *C, *Q, *S, *Z, *D, *Inverse, *Psi, *Panel = Py_None;
    if (!PyArg_ParseTuple(args, "sOOOOOOOO|O", &name, &X, &C, &Q, &S, &Z, &D, &Inverse, &Psi, &Panel)) return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block q = get_block(&c, Q, WRITE, ANY), s = get_block(&c, S, WRITE, q);
    block z = Z == Py_None ? (block){0} : get_block(&c, Z, READ, q);
    block x = get_block(&c, X, WRITE, (block){NULL, q.rows, -1, 0, q.step});
    require(&c, q.cols > 0 && x.cols <= q.cols, "X has more columns than Q, or Q has none");
    double *step = get_doubles(&c, C, READ, q.cols * x.cols), *d = get_optional(&c, D, READ, q.rows);
    double *inverse = get_doubles(&c, Inverse, READ, q.cols * q.cols);
    double *psi = get_doubles(&c, Psi, READ, q.cols * q.cols);
    scaled_panel u = {NULL, 0, d};
    if (Panel != Py_None) {
        u.a = get_flat(&c, Panel, READ, "f", 4, q.rows * q.cols);
        u.stride = q.rows ? last_length(&c) / q.rows : 0;
        require(&c, q.step != 1 && d && set && u.stride % set->lanes == 0, "the panel does not fit the blocks");
    }
    require(&c, q.step == 1 || z.a, "blocks by rows have no diagonal preconditioner");
    RUN(c, q.step == 1 ? set->advance(x, step, q, s, z, d, inverse, psi)
                       : set->advance_row_major(x, step, q, s, z, u, inverse, psi));
}

static panel get_panel(call *c, PyObject *object, idx mask, idx cols, const instruction_set *set)
{
    array *v = hold(c, object, PyBUF_C_CONTIGUOUS | WRITE, "d", 8);
    require(c, v && v->ndim == 2 && v->shape[1] >= cols && v->shape[1] % set->lanes == 0 && v->shape[0] > mask,
            "the panel does not fit the block");
    return c->failed ? (panel){0} : (panel){(double *)v->data, v->shape[1], mask};
}

static groups get_groups(call *c, PyObject *Edges, PyObject *Gram, idx cols)
{
    groups g = {get_flat(c, Edges, READ, "lq", 8, 1)};
    g.count = last_length(c) - 1;
    idx total = 0;
    for (idx k = 0; k < g.count; k++) {
        require(c, 0 <= g.edge[k] && g.edge[k] <= g.edge[k + 1] && g.edge[k + 1] <= cols, "bad group edges");
        total += (g.edge[k + 1] - g.edge[k]) * (g.edge[k + 1] - g.edge[k]);
    }
    g.gram = get_doubles(c, Gram, WRITE, total);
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
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block s = get_block(&c, S, READ, ANY), t = get_block(&c, T, WRITE, s);
    sparse a = get_sparse(&c, Start, Column, Value, s.rows);
    int listed = Rows != Py_None;
    const int32_t *index = get_flat(&c, listed ? Rows : Reach, READ, "il", 4, listed ? 0 : (s.rows + CHUNK - 1) / CHUNK);
    idx count = listed ? last_length(&c) : s.rows;
    a.run = get_flat(&c, Run, READ, "B", 1, count);
    panel from = get_panel(&c, Panel, mask, s.cols, set);
    groups g = get_groups(&c, Edges, Gram, s.cols);
    if (s.step != 1) {
        require(&c, g.count <= 1 && t.step == s.step && (!listed || from.stride == s.step), "the strides differ");
        RUN(c, set->multiply_row_major(a, listed ? index : NULL, count, index, from.a, s, t, g.count ? g.gram : NULL));
    }
    RUN(c, listed ? set->multiply_rows(a, index, count, from, s, t, g) : set->multiply(a, index, from, s, t, g));
}

static diagonals get_diagonals(call *c, PyObject **arrays, idx rows)
{
    idx slices = (rows + SLICE - 1) / SLICE;
    diagonals d = {get_flat(c, arrays[0], READ, "lq", 8, slices + 1)};
    idx count = c->failed ? 0 : d.start[slices];
    d.offset = get_flat(c, arrays[1], READ, "il", 4, count), d.value = get_doubles(c, arrays[2], READ, count * SLICE);
    return d;
}

static PyObject *multiply_diagonals(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *A[3], *D[3], *Reach, *S, *T, *Edges, *Gram;
    if (!PyArg_ParseTuple(args, "s(OOO)(OOO)OOOOO", &name, A, A + 1, A + 2, D, D + 1, D + 2, &Reach, &S, &T, &Edges, &Gram))
        return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block s = get_block(&c, S, READ, (block){NULL, -1, -1, 0, 1}), t = get_block(&c, T, WRITE, s);
    sparse a = get_sparse(&c, A[0], A[1], A[2], s.rows);
    diagonals d = get_diagonals(&c, D, s.rows);
    const int32_t *reach = get_flat(&c, Reach, READ, "il", 4, (s.rows + CHUNK - 1) / CHUNK);
    groups g = get_groups(&c, Edges, Gram, s.cols);
    RUN(c, set->multiply_diagonals(a, d, reach, s, t, g));
}

static PyObject *subtract_product(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *Start, *Column, *Value, *Run, *X, *Halo, *R, *Unit = Py_None, *Sums = Py_None, *B = Py_None, *Signs, *D[3] = {NULL};
    if (!PyArg_ParseTuple(args, "s(OOO)OOOO|OO(OO)(OOO)", &name, &Start, &Column, &Value, &Run, &X, &Halo, &R, &Unit, &Sums, &B,
                          &Signs, D, D + 1, D + 2))
        return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block x = get_strided(&c, X, READ, ANY), r = get_strided(&c, R, WRITE, x);
    block halo = get_strided(&c, Halo, READ, (block){NULL, -1, x.cols, 0});
    sparse a = get_sparse(&c, Start, Column, Value, x.rows);
    a.run = Run == Py_None ? NULL : get_flat(&c, Run, READ, "B", 1, x.rows);
    residual_terms t = {.unit = get_optional(&c, Unit, READ, x.cols)};
    if (t.unit) t.sums = get_doubles(&c, Sums, WRITE, 3 * x.cols);
    if (D[0] && a.run) t.d = get_diagonals(&c, D, x.rows);
    if (B != Py_None) t.b = get_strided(&c, B, READ, x), t.signs = get_doubles(&c, Signs, READ, x.cols);
    RUN(c, set->subtract_product(a, x, halo, r, t));
}

static PyObject *largest(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *X, *W, *Result;
    if (!PyArg_ParseTuple(args, "sOOO", &name, &X, &W, &Result)) return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block x = get_strided(&c, X, READ, ANY);
    double *w = get_optional(&c, W, READ, x.rows), *result = get_doubles(&c, Result, WRITE, x.cols);
    RUN(c, set->largest(x, w, result));
}

static PyObject *dots(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *X, *Y, *W, *Unit, *Result;
    if (!PyArg_ParseTuple(args, "sOOOOO", &name, &X, &Y, &W, &Unit, &Result)) return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block x = get_strided(&c, X, READ, ANY), y = Y == Py_None ? x : get_strided(&c, Y, READ, x);
    double *w = get_optional(&c, W, READ, x.rows), *unit = get_optional(&c, Unit, READ, x.cols);
    double *result = get_doubles(&c, Result, WRITE, x.cols);
    RUN(c, set->dots(x, y, w, unit, result));
}

static PyObject *copy(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *Y, *X, *Unit;
    if (!PyArg_ParseTuple(args, "sOOO", &name, &Y, &X, &Unit)) return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block y = get_strided(&c, Y, WRITE, ANY), x = get_strided(&c, X, READ, y);
    double *unit = get_doubles(&c, Unit, READ, x.cols);
    RUN(c, set->copy(y, x, unit));
}

static PyObject *permute(PyObject *self, PyObject *args)
{
    const char *name;
    int back;
    PyObject *A, *B, *Place;
    if (!PyArg_ParseTuple(args, "sOOOp", &name, &A, &B, &Place, &back)) return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block a = get_strided(&c, A, back ? READ : WRITE, ANY), b = get_strided(&c, B, back ? WRITE : READ, a);
    require(&c, a.ld == 1 || a.cols < 2 || !a.rows, "the permuted block must be row-major");
    const int64_t *place = get_flat(&c, Place, READ, "lq", 8, a.rows);
    RUN(c, set->permute(a, b, place, back));
}

static PyObject *gather(PyObject *self, PyObject *args)
{
    const char *name;
    PyObject *Rows, *Panel, *S;
    if (!PyArg_ParseTuple(args, "sOOO", &name, &Rows, &Panel, &S)) return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    block s = get_block(&c, S, READ, ANY);
    const int64_t *rows = get_flat(&c, Rows, READ, "lq", 8, 0);
    idx count = last_length(&c);
    panel to = get_panel(&c, Panel, count - 1, s.cols, set);
    RUN(c, set->gather(s, rows, count, to));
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
    {"multiply_diagonals", multiply_diagonals, METH_VARARGS, NULL},
    {"subtract_product", subtract_product, METH_VARARGS, NULL},
    {"largest", largest, METH_VARARGS, NULL},
    {"dots", dots, METH_VARARGS, NULL},
    {"copy", copy, METH_VARARGS, NULL},
    {"permute", permute, METH_VARARGS, NULL},
#define METHOD(name) {#name, name, METH_VARARGS, NULL},
    BINDINGS(METHOD)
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
    PyObject *module = meet_numpy() ? PyModule_Create(&definition) : NULL;
    if (module && (PyModule_AddIntConstant(module, "CHUNK", CHUNK) || PyModule_AddIntConstant(module, "SLICE", SLICE) ||
                   PyModule_AddIntConstant(module, "QUAD", QUAD)))
        Py_CLEAR(module);
    return module;
}
