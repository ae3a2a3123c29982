/* The compiled m-by-m algebra. Each is defined by the Python function of its name, in the file that is named here. */
#include "call.h"
#include "phase.h"

numpy_facts numpy;

static matrix product(call *c, matrix x, matrix y)
{
    matrix result = zeros(c, x.rows, y.cols);
    add_product(result, x, 0, y);
    return result;
}

static matrix transpose(call *c, matrix x) { return copy_of(c, transposed(view_on(x))); }

/* x y xᵀ */
static matrix congruence(call *c, matrix x, matrix y) { return product(c, product(c, x, y), transpose(c, x)); }

static matrix column_dots(call *c, matrix x, matrix y)
{
    matrix dots = zeros(c, 1, x.cols);
    if (!c->failed) add_column_dots(dots, x, y);
    return dots;
}

/* R⁻ᵀ */
static matrix inverse_adjoint(call *c, matrix r)
{
    matrix y = zeros(c, r.rows, r.rows);
    add_identity(y, 1);
    solve_adjoint(r, y);
    return y;
}

/* --- _base/small.py --- */

static PyObject *invert_definite(call *c)
{
    matrix r = copy_of(c, square(c, 0));
    if (!cholesky(r)) Py_RETURN_NONE;
    matrix y = inverse_adjoint(c, r), inverse = zeros(c, r.rows, r.rows);
    add_product(inverse, y, 1, y);
    return new_matrix(c, view_on(inverse));
}

static PyObject *column_norms(call *c)
{
    matrix x = load(c, 0, ANY, ANY), norms = column_dots(c, x, x);
    double divisor = number_in(c, 1);
    for (idx j = 0; j < norms.cols; j++) norms.a[j] = sqrt(norms.a[j] / divisor);
    return new_vector(c, norms);
}

static PyObject *conditioned_factor(call *c)
{
    view g = square(c, 0);
    double limit = number_in(c, 1), trace = 0;
    matrix r = copy_of(c, g);
    if (!cholesky(r)) Py_RETURN_NONE;
    matrix y = inverse_adjoint(c, r), squares = column_dots(c, y, y);
    for (idx j = 0; j < squares.cols; j++) trace += ENTRY(g, j, j) * squares.a[j];
    if (!(trace < limit)) Py_RETURN_NONE;
    return Py_BuildValue("NN", new_matrix(c, view_on(r)), new_matrix(c, transposed(view_on(y))));
}

static PyObject *solve_definite(call *c)
{
    matrix r = copy_of(c, square(c, 0)), b = load(c, 1, r.rows, ANY);
    solve_adjoint(r, b);
    solve_upper(r, b);
    return new_matrix(c, view_on(b));
}

static PyObject *distance_from_identity(call *c)
{
    view e = square(c, 0);
    double distance = 0;
    for (idx i = 0; i < e.rows; i++)
        for (idx j = 0; j < e.cols; j++) distance = larger(distance, fabs(ENTRY(e, i, j) - (i == j)));
    return PyFloat_FromDouble(distance);
}

static PyObject *diagonal_spread(call *c)
{
    view r = square(c, 0);
    double most = -INFINITY, negated_least = -INFINITY;
    for (idx i = 0; !c->failed && i < r.rows; i++)
        most = larger(most, ENTRY(r, i, i)), negated_least = larger(negated_least, -ENTRY(r, i, i));
    return PyFloat_FromDouble(most / -negated_least);
}

static PyObject *scaled_columns(call *c)
{
    view x = argument(c, 0, READ, ANY, ANY), scale = argument(c, 1, READ, 1, ANY);
    require(c, scale.cols <= x.cols, "there are more scales than columns");
    matrix y = zeros(c, x.rows, scale.cols);
    for (idx i = 0; i < y.rows; i++)
        for (idx j = 0; j < y.cols; j++) AT(y, i, j) = ENTRY(x, i, j) * ENTRY(scale, 0, j);
    return new_matrix(c, view_on(y));
}

/* --- bounds/radau.py --- */

static PyObject *radau_step(call *c)
{
    double mu = number_in(c, 0);
    matrix psi = copy_of(c, square(c, 2));
    idx m = psi.rows;
    view state = argument(c, 1, WRITE, 3 * m, m);
    matrix pivot = load(c, 3, m, m), d = congruence(c, psi, copy_of(c, some_rows(state, 2 * m, m)));
    if (c->failed) return NULL;
    add_identity(d, mu);
    assign(c, some_rows(state, 0, m), view_on(d));
    add(pivot, -1, d);
    if (!cholesky(pivot)) Py_RETURN_FALSE;
    matrix y = copy_of(c, view_on(d));
    if (c->failed) return NULL;
    solve_adjoint(pivot, y);
    add_product(d, y, 1, y);
    keep_symmetric_part(d);
    assign(c, some_rows(state, m, m), view_on(pivot));
    assign(c, some_rows(state, 2 * m, m), view_on(d));
    Py_RETURN_TRUE;
}

static PyObject *radau_diagonal(call *c)
{
    double mu = number_in(c, 0);
    matrix r = copy_of(c, square(c, 1)), y = load(c, 2, r.rows, ANY);
    if (cholesky(r)) solve_adjoint(r, y);
    else for (idx k = 0; k < y.rows * y.ld; k++) y.a[k] /= sqrt(mu);
    return new_vector(c, column_dots(c, y, y));
}

/* --- bounds/estimator.py --- */

static PyObject *gauss_step(call *c)
{
    matrix psi = copy_of(c, square(c, 2));
    idx m = psi.rows;
    view state = argument(c, 0, WRITE, m, m), delta = argument(c, 3, READ, m, m);
    matrix phi = load(c, 1, m, m), pi = load(c, 4, m, m), n = congruence(c, psi, copy_of(c, state));
    add_identity(n, 1);
    assign(c, state, view_on(n));
    matrix gauss = column_dots(c, phi, product(c, pi, phi)), traces = column_dots(c, pi, n);
    double largest = -INFINITY, trace = 0;
    for (idx j = 0; j < traces.cols; j++) {
        largest = larger(largest, ENTRY(delta, j, j)), trace += traces.a[j];
        gauss.a[j] = larger(gauss.a[j], 0);
    }
    return Py_BuildValue("Ndd", new_vector(c, gauss), 1 / trace, largest);
}

static PyObject *error_bounds(call *c)
{
    matrix lower = load(c, 0, 1, ANY), upper = load(c, 1, 1, lower.cols);
    for (idx j = 0; j < upper.cols; j++)
        upper.a[j] = sqrt(larger(upper.a[j], lower.a[j])), lower.a[j] = sqrt(lower.a[j]);
    return Py_BuildValue("NN", new_vector(c, lower), new_vector(c, upper));
}

/* --- methods/one_reduction.py --- */

static PyObject *next_curvature(call *c)
{
    matrix st = copy_of(c, square(c, 0));
    idx m = st.rows;
    matrix zt = load(c, 1, m, m), zv = load(c, 2, m, m), psi = load(c, 3, m, m), inverse = load(c, 4, m, m);
    matrix left = transpose(c, inverse), first = product(c, product(c, left, zv), inverse), sum = product(c, psi, st);
    add(zt, 1, zt);
    add_product(sum, left, 0, zt);
    matrix next = product(c, sum, transpose(c, psi));
    add(next, 1, first);
    keep_symmetric_part(next);
    return Py_BuildValue("NN", new_matrix(c, view_on(next)), new_matrix(c, view_on(first)));
}

/* --- trust/stopping.py --- */

static PyObject *stopping_step(call *c)
{
    enum { ENERGY, NEXT, TRAVELLED, ATOL, B_NORM, ROWS };
    view state = argument(c, 0, WRITE, ROWS, ANY), lower = at_least(c, 1, state.cols), measure = at_least(c, 2, state.cols);
    int on_error = number_in(c, 3) != 0, reached = 1;
    double rtol = number_in(c, 4), share = number_in(c, 5), floor = number_in(c, 6);
    matrix tolerance = zeros(c, 1, state.cols);
    for (idx j = 0; j < tolerance.cols; j++) {
        double energy = ENTRY(state, ENERGY, j) += ENTRY(state, NEXT, j), tested = ENTRY(measure, 0, j);
        double next = ENTRY(state, NEXT, j) = ENTRY(lower, 0, j) * ENTRY(lower, 0, j), *travelled = &ENTRY(state, TRAVELLED, j);
        *travelled = on_error ? *travelled + next : larger(*travelled, tested * tested);
        double size = on_error ? sqrt(larger(energy, 0)) : ENTRY(state, B_NORM, j);
        tolerance.a[j] = larger(ENTRY(state, ATOL, j), rtol * size);
        reached &= tested <= larger(share * tolerance.a[j], floor * larger(size, sqrt(*travelled)));
    }
    return Py_BuildValue("NN", PyBool_FromLong(reached), new_vector(c, tolerance));
}

/* --- trust/weighted_norm.py --- */

static PyObject *norms_within(call *c)
{
    matrix x = load(c, 0, ANY, ANY);
    view ratio = argument(c, 1, READ, 1, x.cols), limit = argument(c, 2, READ, 1, x.cols);
    matrix squares = column_dots(c, x, x);
    for (idx j = 0; j < squares.cols; j++)
        if (!(ENTRY(ratio, 0, j) * sqrt(squares.a[j]) <= ENTRY(limit, 0, j))) Py_RETURN_FALSE;
    Py_RETURN_TRUE;
}

/* --- _base/random.py --- */

static PyObject *fill_fractions(call *c)
{
    array rows;
    uint64_t key = PyLong_AsUnsignedLongLongMask(c->args[0]);
    if (PyErr_Occurred() || !read_array(c->args[1], PyBUF_C_CONTIGUOUS, &rows, &c->held[c->holds])) return c->failed = 1, NULL;
    c->holds += c->held[c->holds].obj != NULL;
    require(c, rows.itemsize == 8 && strchr("lq", rows.format), "the rows must be 64-bit integers");
    view result = argument(c, 2, WRITE, 1, rows.bytes / 8);
    for (idx i = 0; i < result.cols; i++) {
        uint64_t z = key + ((const uint64_t *)rows.data)[i] * 0x9E3779B97F4A7C15u;
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u, z = (z ^ z >> 27) * 0x94D049BB133111EBu;
        ENTRY(result, 0, i) = ((int64_t)((z ^ z >> 31) >> 12) + 0.5) * 0x1p-52;
    }
    Py_RETURN_NONE;
}

/* Each with the number of its arguments. */
#define TWINS(X)                                                                                            \
    X(invert_definite, 1) X(conditioned_factor, 2) X(solve_definite, 2) X(distance_from_identity, 1)        \
    X(diagonal_spread, 1) X(scaled_columns, 2) X(radau_step, 4) X(radau_diagonal, 3) X(gauss_step, 5)       \
    X(error_bounds, 2) X(stopping_step, 7) X(norms_within, 3) X(next_curvature, 5) X(column_norms, 2)   \
    X(fill_fractions, 3)

#define DEFINE(name, wanted)                                                                                \
    static PyObject *call_##name(PyObject *self, PyObject *const *args, Py_ssize_t count)                   \
    {                                                                                                       \
        return run(name, wanted, args, count);                                                              \
    }
#define LIST(name, wanted) {#name, (PyCFunction)(void (*)(void))call_##name, METH_FASTCALL, NULL},

TWINS(DEFINE)
static PyMethodDef methods[] = {TWINS(LIST){NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_small", NULL, -1, methods};

PyMODINIT_FUNC PyInit__small(void)
{
    PyObject *module = meet_numpy() ? PyModule_Create(&definition) : NULL;
    PyObject *type = module ? PyType_FromSpec(&phase_spec) : NULL;
    if (!type || PyModule_AddType(module, (PyTypeObject *)type)) Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
