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

PyObject *sweep(PyObject *self, PyObject *args)
{
    const char *name;
    int stage;
    level l;
    panels p;
    PyObject *L[3], *U[3], *P[3], *Inverse, *Excess, *IsBorder, *Border, *Scale, *B, *X, *Coarse, *W, *Z, *Unit, *Gram;
    PyObject *Pi, *Phi, *Norms;
    if (!PyArg_ParseTuple(args, "si((OOO)(OOO)(OOO)OOOOOn)nOOO(OOOO(OOO))", &name, &stage, L, L + 1, L + 2, U, U + 1, U + 2, P,
                          P + 1, P + 2, &Inverse, &Excess, &IsBorder, &Border, &Scale, &l.bandwidth, &p.stride, &B, &X,
                          &Coarse, &W, &Z, &Unit, &Gram, &Pi, &Phi, &Norms))
        return NULL;
    call c = {0};
    const instruction_set *set = get_set(&c, name);
    idx size = real_size(&c, Inverse), bytes = p.stride * size;
    l.inverse = get_reals(&c, Inverse, READ, size, 0);
    l.rows = last_length(&c);
    l.excess = get_reals(&c, Excess, READ, size, l.rows);
    l.is_border = get_flat(&c, IsBorder, READ, "B?", 1, l.rows);
    l.border = get_flat(&c, Border, READ, "lq", 8, 0);
    l.borders = last_length(&c);
    l.lower = get_entries(&c, L, l.rows, size), l.upper = get_entries(&c, U, l.rows, size);
    l.interpolation = get_entries(&c, P, l.rows, size);
    require(&c, set && bytes > 0 && bytes % (8 * set->lanes) == 0 && bytes <= PANEL_VECTORS * 8 * set->lanes,
            "the panels' width does not fit the instruction set");
    p.x = get_reals(&c, X, WRITE, size, l.rows * p.stride);
    p.coarse = get_reals(&c, Coarse, WRITE, size, 0);
    p.b = NULL;
    outside o = {0};
    if (B != Py_None) p.b = get_reals(&c, B, READ, size, l.rows * p.stride);
    else {
        o.w = get_block(&c, W, READ, (block){NULL, l.rows, -1, 0}), o.z = get_block(&c, Z, WRITE, o.w);
        require(&c, o.w.cols <= p.stride, "the block is wider than the panels");
        o.scale = get_doubles(&c, Scale, READ, l.rows), o.unit = get_doubles(&c, Unit, READ, o.w.cols);
        o.gram = get_optional(&c, Gram, WRITE, o.w.cols * o.w.cols);
        if (Pi != Py_None) {
            require(&c, o.w.step != 1 && o.gram, "a step needs blocks by rows");
            o.pi = get_doubles(&c, Pi, READ, o.w.cols * o.w.cols), o.phi = get_doubles(&c, Phi, READ, o.w.cols * o.w.cols);
            o.norms = get_doubles(&c, Norms, WRITE, o.w.cols);
        }
    }
    RUN(c, set->sweep[size == 8](stage, l, p, o));
}
