/* Bindings for the passes of pseudo-block CG, other than the cycle. See _native.pyi. */
#include "arguments.h"

PyObject *pseudo_block_update(PyObject *self, PyObject *args)
{
    const char *name;
    direction_update u = {0};
    PyObject *Start, *Column, *Value, *Run, *Rows, *Halo, *S, *T, *Sums, *X = NULL, *Step, *Z, *Weight, *Fresh, *Keep;
    if (!PyArg_ParseTuple(args, "s(OOO)OOOnOOO|(OOOOOO)n", &name, &Start, &Column, &Value, &Run, &Rows, &Halo, &u.stride, &S,
                          &T, &Sums, &X, &Step, &Z, &Weight, &Fresh, &Keep, &u.lead))
        return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    require_fit(&c, set, u.stride * 4);
    block t = get_panel_block(&c, T, ANY, u.stride);
    sparse a = get_sparse(&c, Start, Column, Value, t.rows);
    a.run = get_flat(&c, Run, READ, "B", 1, t.rows);
    u.s = get_reals(&c, S, WRITE, 4, t.rows * u.stride);
    double *sums = get_doubles(&c, Sums, WRITE, t.cols);
    const float *halo = Rows == Py_None ? NULL : get_reals(&c, Halo, READ, 4, 0);
    const int32_t *rows = Rows == Py_None ? NULL : get_flat(&c, Rows, READ, "il", 4, 0);
    idx count = Rows == Py_None ? t.rows : last_length(&c);
    if (X) {
        u.x = get_block(&c, X, WRITE, (block){NULL, t.rows, -1, 0, t.step});
        require(&c, Rows == Py_None && u.x.cols <= t.cols && u.lead >= 0, "this update does not fit the product");
        u.step = get_doubles(&c, Step, READ, u.x.cols);
        u.z = get_reals(&c, Z, READ, 4, t.rows * u.stride), u.weight = get_reals(&c, Weight, READ, 4, t.rows);
        u.fresh = get_doubles(&c, Fresh, READ, t.cols), u.keep = get_optional(&c, Keep, READ, t.cols);
    }
    RUN(c, set->pseudo_block_update(a, rows, count, halo, u, t, sums));
}

PyObject *pseudo_block_overlaps(PyObject *self, PyObject *args)
{
    const char *name;
    idx stride;
    PyObject *S, *W, *D, *Result;
    if (!PyArg_ParseTuple(args, "snOOOO", &name, &stride, &S, &W, &D, &Result)) return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    require_fit(&c, set, stride * 4);
    block w = get_panel_block(&c, W, ANY, stride);
    const float *s = get_reals(&c, S, READ, 4, w.rows * stride);
    double *d = get_doubles(&c, D, READ, w.rows), *result = get_doubles(&c, Result, WRITE, 2 * w.cols);
    RUN(c, set->pseudo_block_overlaps(s, stride, w, d, result));
}

PyObject *pseudo_block_move(PyObject *self, PyObject *args)
{
    const char *name;
    idx stride;
    PyObject *S, *X, *Step;
    if (!PyArg_ParseTuple(args, "snOOO", &name, &stride, &S, &X, &Step)) return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    require_fit(&c, set, stride * 4);
    block x = get_block(&c, X, WRITE, ANY);
    require(&c, x.cols <= stride && x.step > 1, "the block does not fit the panel");
    const float *s = get_reals(&c, S, READ, 4, x.rows * stride);
    double *step = get_doubles(&c, Step, READ, x.cols);
    RUN(c, set->pseudo_block_move(s, stride, x, step));
}

static scaled_panel get_unexpanded(call *c, PyObject **arrays, idx stride, idx least)
{
    scaled_panel u = {NULL, stride, get_doubles(c, arrays[1], READ, least)};
    u.a = get_reals(c, arrays[0], READ, 4, last_length(c) * stride);
    return u;
}

PyObject *pseudo_block_forms(PyObject *self, PyObject *args)
{
    const char *name;
    idx stride;
    PyObject *A[3], *Run, *Z[2], *Halo[2], *D, *Result;
    if (!PyArg_ParseTuple(args, "s(OOO)On(OO)(OO)OO", &name, A, A + 1, A + 2, &Run, &stride, Z, Z + 1, Halo, Halo + 1, &D, &Result))
        return NULL;
    BEGIN(c);
    const instruction_set *set = get_set(&c, name);
    require_fit(&c, set, stride * 4);
    require(&c, stride <= MOST_PSEUDO_BLOCK, "the panels are too wide");
    double *d = get_doubles(&c, D, READ, 0);
    idx rows = last_length(&c);
    sparse a = get_sparse(&c, A[0], A[1], A[2], rows);
    a.run = get_flat(&c, Run, READ, "B", 1, rows);
    scaled_panel z = get_unexpanded(&c, Z, stride, rows), halo = get_unexpanded(&c, Halo, stride, 0);
    double *result = get_doubles(&c, Result, WRITE, 2 * stride);
    RUN(c, set->pseudo_block_forms(a, rows, z, halo, d, result));
}
