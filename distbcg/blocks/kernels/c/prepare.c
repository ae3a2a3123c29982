/* The matrices of a multigrid level, in the form that the sweeps read. See _native.pyi. */
#include <float.h>

#include "block_rows.h"

/* Scalar rows that are being written. */
typedef struct {
    int64_t *start;
    int32_t *column;
    void *value;
    idx count;
    int single;
} growing;

/* The entry stays only if it counts: a branch would be mispredicted. */
ALWAYS void append(growing *to, int32_t column, double value, int counts)
{
    if (to->single) ((float *)to->value)[to->count] = value;
    else ((double *)to->value)[to->count] = value;
    to->column[to->count] = column, to->count += counts;
}

/* A zero reads the column that is farthest from the diagonal: the nearest has only just been written. */
ALWAYS void end_row(growing *to, idx i, int first_is_far)
{
    _Static_assert(ENTRY_GROUP == 2, "one zero must fill a group");
    if (to->count > to->start[i]) append(to, to->column[first_is_far ? to->start[i] : to->count - 1], 0, to->count & 1);
    to->start[i + 1] = to->count;
}

/* With room for the entries of a, and one more in each row and at the end. */
static growing get_growing(call *c, PyObject **arrays, block_rows a)
{
    idx size = real_size(c, arrays[2]), room = (a.room * a.width + a.rows) * a.height + 1;
    growing to = {get_flat(c, arrays[0], WRITE, "lq", 8, a.rows * a.height + 1), .single = size == 4};
    to.column = get_flat(c, arrays[1], WRITE, "il", 4, room), to.value = get_reals(c, arrays[2], WRITE, size, room);
    if (!c->failed) to.start[0] = 0;
    return to;
}

ALWAYS int split_with(block_rows a, const double *scale, growing lower, growing upper, int h)
{
    for (idx node = 0, i = 0; node < a.rows; node++)
        for (int r = 0; r < h; r++, i++) {
            const double *value = row_of(a, node, r, h, h), left = scale[i];
            for (idx k = a.start[node], stop = a.start[node + 1]; k < stop; k++)
                UNROLLED (q, h) {
                    idx j = (idx)a.column[k] * h + q;
                    double entry = left * *value++ * scale[j];
                    append(&lower, j, entry, (j < i) & (entry != 0)), append(&upper, j, entry, (j > i) & (entry != 0));
                }
            end_row(&lower, i, 1), end_row(&upper, i, 0);
        }
    return 0;
}

PyObject *split_scaled(PyObject *self, PyObject *args)
{
    PyObject *A, *Scale, *L[3], *U[3];
    if (!PyArg_ParseTuple(args, "OO(OOO)(OOO)", &A, &Scale, L, L + 1, L + 2, U, U + 1, U + 2)) return NULL;
    BEGIN(c);
    block_rows a = get_block_rows(&c, A, READ);
    require(&c, a.height == a.width && a.rows <= a.columns, "the blocks are not square");
    const double *scale = get_doubles(&c, Scale, READ, a.columns * a.width);
    growing lower = get_growing(&c, L, a), upper = get_growing(&c, U, a);
    RUN(c, a.height == 1 ? split_with(a, scale, lower, upper, 1)
         : a.height == 3 ? split_with(a, scale, lower, upper, 3) : split_with(a, scale, lower, upper, a.height));
}

/* to = diag(left) (a + diag(weight) p) diag(right), where each row of a begins with the pattern of that of p */
typedef struct {
    block_rows a, p;
    const double *left, *weight, *right;
} scaled_sum;

ALWAYS int combine_with(scaled_sum s, growing to, int h, int w)
{
    for (idx node = 0, i = 0; node < s.a.rows; node++)
        for (int r = 0; r < h; r++, i++) {
            const double *value = row_of(s.a, node, r, h, w), *more = s.weight ? row_of(s.p, node, r, h, w) : NULL;
            idx k = s.a.start[node], shared = k + (s.weight ? length_of(s.p, node) : 0);
            for (idx stop = s.a.start[node + 1]; k < stop; k++)
                UNROLLED (q, w) {
                    idx j = (idx)s.a.column[k] * w + q;
                    double term = k < shared ? s.weight[i] * *more++ : 0, sum = *value++ + term, entry = s.left[i] * sum * s.right[j];
                    append(&to, j, entry, (entry != 0) & (__builtin_fabs(sum) > DBL_EPSILON * __builtin_fabs(term)));
                }
            end_row(&to, i, 1);
        }
    return 0;
}

PyObject *combine_scaled(PyObject *self, PyObject *args)
{
    scaled_sum s = {0};
    PyObject *A, *Left, *Right, *To[3], *P = NULL, *Weight;
    if (!PyArg_ParseTuple(args, "OOO(OOO)|(OO)", &A, &Left, &Right, To, To + 1, To + 2, &Weight, &P)) return NULL;
    BEGIN(c);
    s.a = get_block_rows(&c, A, READ);
    int h = s.a.height, w = s.a.width;
    s.left = get_doubles(&c, Left, READ, s.a.rows * h), s.right = get_doubles(&c, Right, READ, s.a.columns * w);
    if (P) s.p = get_block_rows(&c, P, READ), s.weight = get_doubles(&c, Weight, READ, s.a.rows * h);
    require(&c, !P || (s.p.rows == s.a.rows && s.p.height == h && s.p.width == w), "the terms differ in shape");
    growing to = get_growing(&c, To, s.a);
    RUN(c, h * w == 1 ? combine_with(s, to, 1, 1) : w == 6 ? combine_with(s, to, h, 6) : combine_with(s, to, h, w));
}
