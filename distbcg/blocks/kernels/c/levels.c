/* Bindings for multigrid: preparing a level, and its sweeps. See _native.pyi. */
#include "arguments.h"

static void put(void *values, int single, idx k, double value)
{
    if (single) ((float *)values)[k] = value;
    else ((double *)values)[k] = value;
}

static int copy_scaled(sparse a, idx rows, int part, const double *left, const double *right, int64_t *start,
                       int32_t *column, void *value, int single)
{
    idx count = start[0] = 0;
    for (idx i = 0; i < rows; start[++i] = count) {
        for (idx k = a.start[i]; k < a.start[i + 1]; k++) {
            int32_t j = a.column[k];
            if (!a.value[k] || (part < 0 && j >= i) || (part > 0 && j <= i)) continue;
            if (column) column[count] = j, put(value, single, count, left[i] * a.value[k] * right[j]);
            count++;
        }
        for (idx k = start[i]; count % ENTRY_GROUP; count++, k++)
            if (column) column[count] = column[k], put(value, single, count, 0);
    }
    return 0;
}

static idx real_size(call *c, PyObject *object)
{
    Py_buffer view;
    if (c->failed || PyObject_GetBuffer(object, &view, PyBUF_STRIDES | PyBUF_FORMAT)) return c->failed = 1, 8;
    idx size = view.itemsize;
    PyBuffer_Release(&view);
    return size == 4 ? 4 : 8;
}

static void *get_reals(call *c, PyObject *object, int flags, idx size, idx least)
{
    return get_flat(c, object, flags, size == 4 ? "f" : "d", size, least);
}

PyObject *scale_entries(PyObject *self, PyObject *args)
{
    PyObject *Start, *Column, *Value, *Left, *Right, *NewStart, *NewColumn, *NewValue;
    int part;
    if (!PyArg_ParseTuple(args, "(OOO)iOO(OOO)", &Start, &Column, &Value, &part, &Left, &Right, &NewStart, &NewColumn,
                          &NewValue))
        return NULL;
    call c = {0};
    const double *left = get_doubles(&c, Left, READ, 0);
    idx rows = last_length(&c), size = 8;
    const double *right = get_doubles(&c, Right, READ, 0);
    sparse a = get_sparse(&c, Start, Column, Value, rows);
    int64_t *start = get_flat(&c, NewStart, WRITE, "lq", 8, rows + 1);
    int32_t *column = NULL;
    void *value = NULL;
    if (NewColumn != Py_None && !c.failed) {
        column = get_flat(&c, NewColumn, WRITE, "il", 4, start[rows]);
        value = get_reals(&c, NewValue, WRITE, size = real_size(&c, NewValue), start[rows]);
    }
    RUN(c, copy_scaled(a, rows, part, left, right, start, column, value, size == 4));
}

static entries get_entries(call *c, PyObject **arrays, idx rows, idx size)
{
    entries a = {get_flat(c, arrays[0], READ, "lq", 8, rows + 1)};
    idx count = c->failed ? 0 : a.start[rows];
    a.column = get_flat(c, arrays[1], READ, "il", 4, count);
    a.value = get_reals(c, arrays[2], READ, size, count);
    return a;
}

static level get_level(call *c, PyObject *Level, const double **scale, idx *size)
{
    level l = {0};
    PyObject *L[3], *U[3], *P[3], *Inverse, *Excess, *IsBorder, *Border, *Scale;
    if (!PyArg_ParseTuple(Level, "(OOO)(OOO)(OOO)OOOOOn", L, L + 1, L + 2, U, U + 1, U + 2, P, P + 1, P + 2, &Inverse,
                          &Excess, &IsBorder, &Border, &Scale, &l.bandwidth))
        return c->failed = 1, l;
    l.inverse = get_reals(c, Inverse, READ, *size = real_size(c, Inverse), 0);
    l.rows = last_length(c);
    l.excess = get_reals(c, Excess, READ, *size, l.rows);
    l.is_border = get_flat(c, IsBorder, READ, "B?", 1, l.rows);
    l.border = get_flat(c, Border, READ, "lq", 8, 0);
    l.borders = last_length(c);
    l.lower = get_entries(c, L, l.rows, *size), l.upper = get_entries(c, U, l.rows, *size);
    l.interpolation = get_entries(c, P, l.rows, *size);
    *scale = get_doubles(c, Scale, READ, l.rows);
    return l;
}

static void require_fit(call *c, const instruction_set *set, idx bytes)
{
    require(c, set && bytes > 0 && bytes % (8 * set->lanes) == 0 && bytes <= PANEL_VECTORS * 8 * set->lanes,
            "the panels' width does not fit the instruction set");
}

PyObject *sweep(PyObject *self, PyObject *args)
{
    const char *name;
    int stage;
    panels p;
    PyObject *Level, *B, *X, *Coarse, *W, *Z, *Unit, *Gram, *Pi, *Phi, *Norms;
    if (!PyArg_ParseTuple(args, "siO!nOOO(OOOO(OOO))", &name, &stage, &PyTuple_Type, &Level, &p.stride, &B, &X, &Coarse, &W,
                          &Z, &Unit, &Gram, &Pi, &Phi, &Norms))
        return NULL;
    call c = {0};
    const instruction_set *set = get_set(&c, name);
    outside o = {0};
    idx size = 8;
    level l = get_level(&c, Level, &o.scale, &size);
    require_fit(&c, set, p.stride * size);
    p.x = get_reals(&c, X, WRITE, size, l.rows * p.stride);
    p.coarse = get_reals(&c, Coarse, WRITE, size, 0);
    p.b = NULL;
    if (B != Py_None) p.b = get_reals(&c, B, READ, size, l.rows * p.stride);
    else {
        o.w = get_block(&c, W, READ, (block){NULL, l.rows, -1, 0}), o.z = get_block(&c, Z, WRITE, o.w);
        require(&c, o.w.cols <= p.stride, "the block is wider than the panels");
        o.unit = get_doubles(&c, Unit, READ, o.w.cols);
        o.gram = get_optional(&c, Gram, WRITE, o.w.cols * o.w.cols);
        if (Pi != Py_None) {
            require(&c, o.w.step != 1 && o.gram, "a step needs blocks by rows");
            o.pi = get_doubles(&c, Pi, READ, o.w.cols * o.w.cols), o.phi = get_doubles(&c, Phi, READ, o.w.cols * o.w.cols);
            o.norms = get_doubles(&c, Norms, WRITE, o.w.cols);
        }
    }
    RUN(c, set->sweep[size == 8](stage, l, p, o));
}

/* A block whose padded rows are as wide as the panels. */
static block get_lanes(call *c, PyObject *object, block like, idx stride)
{
    block b = get_block(c, object, WRITE, like);
    require(c, b.cols <= stride && stride <= b.step, "the block does not fit the panels");
    return b;
}

PyObject *sweep_apart(PyObject *self, PyObject *args)
{
    const char *name;
    int stage;
    panels p = {0};
    PyObject *Level, *X, *Coarse, *W, *T, *Unit, *Step, *Sums;
    if (!PyArg_ParseTuple(args, "siO!nOOOOOOO", &name, &stage, &PyTuple_Type, &Level, &p.stride, &X, &Coarse, &W, &T, &Unit,
                          &Step, &Sums))
        return NULL;
    call c = {0};
    const instruction_set *set = get_set(&c, name);
    lanes_step o = {0};
    idx size = 8;
    level l = get_level(&c, Level, &o.scale, &size);
    require(&c, size == 4, "columns go side by side in single precision only");
    require_fit(&c, set, p.stride * 4);
    p.x = get_reals(&c, X, WRITE, 4, l.rows * p.stride), p.coarse = get_reals(&c, Coarse, WRITE, 4, 0);
    o.w = get_lanes(&c, W, (block){NULL, l.rows, -1, 0}, p.stride);
    if (T != Py_None) o.t = get_lanes(&c, T, o.w, p.stride), o.step = get_doubles(&c, Step, READ, o.w.cols);
    o.unit = get_doubles(&c, Unit, READ, o.w.cols), o.sums = get_doubles(&c, Sums, WRITE, o.w.cols);
    RUN(c, set->sweep_apart(stage, l, p, o));
}

PyObject *turn_apart(PyObject *self, PyObject *args)
{
    const char *name;
    lanes_turn u = {0};
    PyObject *Start, *Column, *Value, *Rows, *Halo, *S, *T, *Sums, *X = NULL, *Step, *Z, *Weight, *Fresh, *Keep;
    if (!PyArg_ParseTuple(args, "s(OOO)OOnOOO|(OOOOOO)n", &name, &Start, &Column, &Value, &Rows, &Halo, &u.stride, &S, &T,
                          &Sums, &X, &Step, &Z, &Weight, &Fresh, &Keep, &u.lead))
        return NULL;
    call c = {0};
    const instruction_set *set = get_set(&c, name);
    require_fit(&c, set, u.stride * 4);
    block t = get_lanes(&c, T, ANY, u.stride);
    sparse a = get_sparse(&c, Start, Column, Value, t.rows);
    u.s = get_reals(&c, S, WRITE, 4, t.rows * u.stride);
    double *sums = get_doubles(&c, Sums, WRITE, t.cols);
    const float *halo = Rows == Py_None ? NULL : get_reals(&c, Halo, READ, 4, 0);
    const int32_t *rows = Rows == Py_None ? NULL : get_flat(&c, Rows, READ, "il", 4, 0);
    idx count = Rows == Py_None ? t.rows : last_length(&c);
    if (X) {
        u.x = get_block(&c, X, WRITE, (block){NULL, t.rows, -1, 0, t.step});
        require(&c, Rows == Py_None && u.x.cols <= t.cols && u.lead >= 0, "this turn does not fit the product");
        u.step = get_doubles(&c, Step, READ, u.x.cols);
        u.z = get_reals(&c, Z, READ, 4, t.rows * u.stride), u.weight = get_reals(&c, Weight, READ, 4, t.rows);
        u.fresh = get_doubles(&c, Fresh, READ, t.cols), u.keep = get_doubles(&c, Keep, READ, t.cols);
    }
    RUN(c, set->turn_apart(a, rows, count, halo, u, t, sums));
}

PyObject *overlaps_apart(PyObject *self, PyObject *args)
{
    const char *name;
    idx stride;
    PyObject *S, *W, *D, *Result;
    if (!PyArg_ParseTuple(args, "snOOOO", &name, &stride, &S, &W, &D, &Result)) return NULL;
    call c = {0};
    const instruction_set *set = get_set(&c, name);
    require_fit(&c, set, stride * 4);
    block w = get_lanes(&c, W, ANY, stride);
    const float *s = get_reals(&c, S, READ, 4, w.rows * stride);
    double *d = get_doubles(&c, D, READ, w.rows), *result = get_doubles(&c, Result, WRITE, 2 * w.cols);
    RUN(c, set->overlaps_apart(s, stride, w, d, result));
}
