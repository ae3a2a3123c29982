/* Bindings for multigrid: the steps of a cycle. See _native.pyi. */
#include "arguments.h"

static terms get_terms(call *c, PyObject **arrays, idx count, idx size)
{
    terms t = {get_flat(c, arrays[0], READ, "lq", 8, count + 1)};
    idx total = c->failed ? 0 : t.start[count];
    t.index = get_flat(c, arrays[1], READ, "il", 4, total), t.value = get_reals(c, arrays[2], READ, size, total * QUAD);
    return t;
}

static quads get_quads(call *c, PyObject *Strips, idx count, idx size)
{
    PyObject *C[3], *D[3], *Inside;
    if (c->failed || !PyArg_ParseTuple(Strips, "(OOO)(OOO)O", C, C + 1, C + 2, D, D + 1, D + 2, &Inside))
        return c->failed = 1, (quads){0};
    quads s = {get_terms(c, C, count, size), get_terms(c, D, count, size)};
    s.inside = get_reals(c, Inside, READ, size, count * QUAD * (QUAD - 1));
    return s;
}

static level get_level(call *c, PyObject *Level, const double **scale, idx *size)
{
    level l = {0};
    PyObject *L[3], *U[3], *G[3], *P[3], *Inverse, *Excess, *IsBorder, *Border, *Scale, *Lower = NULL, *Upper, *T[3] = {NULL};
    if (!PyArg_ParseTuple(Level, "(OOO)(OOO)(OOO)(OOO)OOOOO|OO(OOO)", L, L + 1, L + 2, U, U + 1, U + 2, G, G + 1, G + 2, P, P + 1,
                          P + 2, &Inverse, &Excess, &IsBorder, &Border, &Scale, &Lower, &Upper, T, T + 1, T + 2))
        return c->failed = 1, l;
    l.inverse = get_reals(c, Inverse, READ, *size = real_size(c, Inverse), 0);
    l.rows = last_length(c);
    l.excess = get_reals(c, Excess, READ, *size, l.rows);
    l.is_border = get_flat(c, IsBorder, READ, "B?", 1, l.rows);
    l.border = get_flat(c, Border, READ, "lq", 8, 0);
    l.borders = last_length(c);
    l.lower = get_entries(c, L, l.rows, *size), l.upper = get_entries(c, U, l.rows, *size);
    l.transfer = get_entries(c, G, l.rows, *size), l.interpolation = get_entries(c, P, l.borders, *size);
    *scale = get_doubles(c, Scale, READ, l.rows);
    idx count = (l.rows + QUAD - 1) / QUAD;
    if (!T[0]) return l;
    l.lower_quads = get_quads(c, Lower, count, *size), l.upper_quads = get_quads(c, Upper, count, *size);
    l.transfer_terms = get_terms(c, T, count, *size);
    return l;
}

/* What the steps of one call share. On the finest level b comes from `pseudo_block` if that has sums, or else `block`. */
typedef struct {
    const instruction_set *set;
    const cycle_kernels *kernels;
    idx stride, size;
    block_rhs block;
    pseudo_block_rhs pseudo_block;
} cycle;

static int run_sweep(cycle y, int stage, level l, panels p)
{
    if (p.b || !y.pseudo_block.sums) return y.kernels->sweep(stage, l, p, y.block);
    return y.set->pseudo_block_sweep(stage, l, p, y.pseudo_block);
}

/* (stage, level, b, x, coarse), without b on the finest level. For ADD_BORDER the sums stand for coarse. */
static PyObject *level_step(cycle y, int stage, PyObject *Level, PyObject *B, PyObject *X, PyObject *Coarse)
{
    BEGIN(c);
    idx size = 0;
    level l = get_level(&c, Level, &y.block.scale, &size);
    y.pseudo_block.scale = y.block.scale;
    require(&c, size == y.size, "the level has another precision");
    require(&c, y.stride > MOST_NARROW || l.transfer_terms.start, "narrow panels need quads");
    panels p = {NULL, get_reals(&c, X, WRITE, size, l.rows * y.stride), NULL, y.stride};
    if (stage == ADD_BORDER) {
        double *sums = get_doubles(&c, Coarse, WRITE, y.stride);
        RUN(c, (y.kernels->add_border(l, p, sums), 0));
    }
    p.coarse = get_reals(&c, Coarse, WRITE, size, 0);
    p.coarse_rows = last_length(&c) / y.stride;
    if (stage == DESCEND && !c.failed) memset(p.coarse, 0, last_length(&c) * size);
    if (B != Py_None) p.b = get_reals(&c, B, READ, size, l.rows * y.stride), y.block = (block_rhs){0};
    else require(&c, (y.pseudo_block.sums ? y.pseudo_block.w : y.block.w).rows == l.rows, "the block does not fit the level");
    RUN(c, run_sweep(y, stage, l, p));
}

/* (SOLVE_COARSEST, the inverse, b, x) */
static PyObject *coarsest_step(cycle y, PyObject *Inverse, PyObject *B, PyObject *X)
{
    BEGIN(c);
    array *view = hold(&c, Inverse, PyBUF_C_CONTIGUOUS, "d", 8);
    require(&c, view && view->ndim == 2 && view->shape[0] == view->shape[1], "the inverse has the wrong shape");
    block inverse = c.failed ? (block){0} : (block){(double *)view->data, view->shape[0], view->shape[1]};
    panels p = {get_reals(&c, B, READ, y.size, inverse.cols * y.stride), .stride = y.stride};
    p.x = get_reals(&c, X, WRITE, y.size, inverse.rows * y.stride);
    RUN(c, (y.kernels->solve_coarsest(inverse, p), 0));
}

/* (ADD_PRODUCTS, b, x, sums) */
static PyObject *products_step(cycle y, PyObject *B, PyObject *X, PyObject *Sums)
{
    BEGIN(c);
    panels p = {get_reals(&c, B, READ, y.size, 0), .stride = y.stride};
    idx rows = last_length(&c) / y.stride;
    p.x = get_reals(&c, X, READ, y.size, rows * y.stride);
    double *sums = get_doubles(&c, Sums, WRITE, y.stride);
    RUN(c, (y.kernels->add_products(p, rows, sums), 0));
}

static int move_rows(cycle y, int stage, panels p, const int64_t *rows, idx count)
{
    idx bytes = y.stride * y.size;
    if (stage == ADD_ROWS) y.kernels->add_rows(p, rows, count);
    else for (idx k = 0; k < count; k++) memcpy((char *)p.b + k * bytes, (char *)p.x + rows[k] * bytes, bytes);
    return 0;
}

/* (stage, rows, message, panel) */
static PyObject *message_step(cycle y, int stage, PyObject *Rows, PyObject *Message, PyObject *Panel)
{
    BEGIN(c);
    const int64_t *rows = get_flat(&c, Rows, READ, "lq", 8, 0);
    idx count = last_length(&c);
    panels p = {get_reals(&c, Message, WRITE, y.size, count * y.stride), .stride = y.stride};
    p.x = get_reals(&c, Panel, WRITE, y.size, 0);
    RUN(c, move_rows(y, stage, p, rows, count));
}

static PyObject *run_step(cycle y, PyObject *step)
{
    int stage;
    PyObject *first, *second, *third, *fourth = Py_None;
    if (!PyArg_ParseTuple(step, "iOOO|O", &stage, &first, &second, &third, &fourth)) return NULL;
    if (stage == PACK_ROWS || stage == ADD_ROWS) return message_step(y, stage, first, second, third);
    if (stage == SOLVE_COARSEST) return coarsest_step(y, first, second, third);
    if (stage == ADD_PRODUCTS) return products_step(y, first, second, third);
    return level_step(y, stage, first, second, third, fourth);
}

/* Ends the call, whose buffers the cycle reads. */
static PyObject *run_steps(call *c, cycle y, PyObject *steps)
{
    require(c, y.size == 4 || y.size == 8, "panels have single or double precision");
    int is_narrow = y.stride > 0 && y.stride <= MOST_NARROW;
    if (is_narrow) require(c, y.block.w.cols == y.stride && !y.block.pi, "the block does not fit narrow panels");
    else require_fit(c, y.set, y.stride * y.size);
    if (!c->failed && is_narrow && y.set->lanes > QUAD) y.set = sets[1];
    if (!c->failed) y.kernels = y.set->cycle[y.size == 8][is_narrow * y.stride];
    for (idx k = 0; !c->failed && k < PyTuple_Size(steps); k++) {
        PyObject *done = run_step(y, PyTuple_GetItem(steps, k));
        c->failed = !done;
        Py_XDECREF(done);
    }
    return finish(c, 0);
}

PyObject *sweep(PyObject *self, PyObject *args)
{
    const char *name;
    cycle y = {0};
    PyObject *Steps, *W, *Z, *Unit, *Gram, *Pi, *Phi, *Norms;
    if (!PyArg_ParseTuple(args, "snnO!(OOOO(OOO))", &name, &y.stride, &y.size, &PyTuple_Type, &Steps, &W, &Z, &Unit, &Gram, &Pi,
                          &Phi, &Norms))
        return NULL;
    BEGIN(c);
    block_rhs *o = &y.block;
    y.set = get_set(&c, name);
    o->w = get_block(&c, W, READ, ANY), o->z = get_block(&c, Z, WRITE, o->w);
    require(&c, o->w.cols <= y.stride, "the block is wider than the panels");
    o->unit = get_doubles(&c, Unit, READ, o->w.cols);
    o->gram = get_optional(&c, Gram, WRITE, o->w.cols * o->w.cols);
    if (Pi != Py_None) {
        require(&c, o->w.step != 1 && o->gram, "a step needs blocks by rows");
        o->pi = get_doubles(&c, Pi, READ, o->w.cols * o->w.cols), o->phi = get_doubles(&c, Phi, READ, o->w.cols * o->w.cols);
        o->norms = get_doubles(&c, Norms, WRITE, o->w.cols);
    }
    return run_steps(&c, y, Steps);
}

PyObject *pseudo_block_sweep(PyObject *self, PyObject *args)
{
    const char *name;
    cycle y = {0};
    PyObject *Steps, *W, *T, *Unit, *Step, *Sums;
    if (!PyArg_ParseTuple(args, "snnO!(OOOOO)", &name, &y.stride, &y.size, &PyTuple_Type, &Steps, &W, &T, &Unit, &Step, &Sums))
        return NULL;
    BEGIN(c);
    pseudo_block_rhs *o = &y.pseudo_block;
    y.set = get_set(&c, name);
    require(&c, y.size == 4, "pseudo-block CG runs in single precision only");
    o->w = get_panel_block(&c, W, ANY, y.stride);
    if (T != Py_None) o->t = get_panel_block(&c, T, o->w, y.stride), o->step = get_doubles(&c, Step, READ, o->w.cols);
    o->unit = get_doubles(&c, Unit, READ, o->w.cols), o->sums = get_doubles(&c, Sums, WRITE, 2 * o->w.cols);
    return run_steps(&c, y, Steps);
}
