/* The matrices of a multigrid level, in the form that the sweeps read. See _native.pyi. */
#include "arguments.h"

/* Compressed rows that are being written. */
typedef struct {
    int64_t *start;
    int32_t *column;
    void *value;
    idx count, room;
    int single;
} growing;

static inline void append(growing *to, int32_t column, double value)
{
    if (to->single) ((float *)to->value)[to->count] = value;
    else ((double *)to->value)[to->count] = value;
    to->column[to->count++] = column;
}

/* A zero reads the column that is farthest from the diagonal: the nearest has only just been written. */
static inline void end_row(growing *to, idx i, int first_is_far)
{
    while (to->count % ENTRY_GROUP) append(to, to->column[first_is_far ? to->start[i] : to->count - 1], 0);
    to->start[i + 1] = to->count;
}

static growing get_growing(call *c, PyObject **arrays, idx rows, idx least)
{
    idx size = real_size(c, arrays[2]);
    growing to = {get_flat(c, arrays[0], WRITE, "lq", 8, rows + 1), .single = size == 4};
    to.column = get_flat(c, arrays[1], WRITE, "il", 4, least);
    to.value = get_reals(c, arrays[2], WRITE, size, to.room = last_length(c));
    return to;
}

/* Without `lower`, all entries go to `rest`. */
static int copy_scaled(sparse a, idx rows, const double *left, const double *right, growing rest, growing lower)
{
    rest.start[0] = 0;
    if (lower.start) lower.start[0] = 0;
    for (idx i = 0; i < rows; i++) {
        for (idx k = a.start[i]; k < a.start[i + 1]; k++) {
            idx j = a.column[k];
            if (!a.value[k] || (lower.start && j == i)) continue;
            if (lower.start && j < i) append(&lower, j, left[i] * a.value[k] * right[j]);
            else append(&rest, j, left[i] * a.value[k] * right[j]);
        }
        end_row(&rest, i, 0);
        if (lower.start) end_row(&lower, i, 1);
    }
    return 0;
}

PyObject *scale_entries(PyObject *self, PyObject *args)
{
    PyObject *Start, *Column, *Value, *Left, *Right, *Rest[3], *Lower[3] = {NULL};
    if (!PyArg_ParseTuple(args, "(OOO)OO(OOO)|(OOO)", &Start, &Column, &Value, &Left, &Right, Rest, Rest + 1, Rest + 2, Lower,
                          Lower + 1, Lower + 2))
        return NULL;
    BEGIN(c);
    const double *left = get_doubles(&c, Left, READ, 0);
    idx rows = last_length(&c);
    const double *right = get_doubles(&c, Right, READ, 0);
    sparse a = get_sparse(&c, Start, Column, Value, rows);
    idx most = c.failed ? 0 : a.start[rows] + (ENTRY_GROUP - 1) * rows;
    growing rest = get_growing(&c, Rest, rows, most), lower = {0};
    if (Lower[0]) lower = get_growing(&c, Lower, rows, most);
    RUN(c, copy_scaled(a, rows, left, right, rest, lower));
}

/* A sum of sparse rows. A column is in the list if its stamp is that of the row. */
typedef struct {
    double *sum;
    int32_t *stamp, *list;
    idx count;
} row_sum;

/* Adds so many rows of p that share one pattern, each times its factor. */
static inline __attribute__((always_inline)) void add_rows(row_sum *s, int32_t stamp, double scale, const double *factor,
                                                           sparse p, idx row, int run)
{
    idx length = p.start[row + 1] - p.start[row];
    double factors[MAX_RUN];
    for (int r = 0; r < run; r++) factors[r] = scale * factor[r];
    for (idx k = p.start[row], stop = k + length; k < stop; k++) {
        int32_t j = p.column[k];
        double sum = s->sum[j];
        _Pragma("GCC unroll 3") for (int r = 0; r < run; r++) sum += factors[r] * p.value[k + r * length];
        s->list[s->count] = j, s->count += s->stamp[j] != stamp; /* a branch would be mispredicted */
        s->stamp[j] = stamp, s->sum[j] = sum;
    }
}

/* Whether the entries from k on read a whole run of p, as those of a mesh node do. */
static inline int reads_run(sparse a, idx i, idx k, sparse p, const double *left)
{
    idx j = a.column[k];
    if (p.run[j] != MAX_RUN || k + MAX_RUN > a.start[i + 1] || j + MAX_RUN > i) return 0;
    for (int r = 0; r < MAX_RUN; r++)
        if (a.column[k + r] != j + r || !left[j + r]) return 0;
    return 1;
}

/* From row *done on, while they fit. */
static int multiply_lower(sparse a, sparse p, idx rows, const double *left, const double *own, const double *right,
                          idx columns, growing to, idx *done)
{
    row_sum s = {calloc(2 * columns + 1, sizeof(double))};
    if (!s.sum) return -1;
    s.stamp = (int32_t *)(s.sum + columns), s.list = s.stamp + columns;
    idx i = *done;
    for (to.count = i ? to.start[i] : (to.start[0] = 0); i < rows; i++, s.count = 0) {
        for (idx k = a.start[i]; k < a.start[i + 1]; k++)
            if (a.column[k] >= i) continue;
            else if (reads_run(a, i, k, p, left)) add_rows(&s, i + 1, left[i], a.value + k, p, a.column[k], MAX_RUN), k += MAX_RUN - 1;
            else if (a.value[k] && left[a.column[k]]) add_rows(&s, i + 1, left[i], a.value + k, p, a.column[k], 1);
        if (own[i]) add_rows(&s, i + 1, 1, own + i, p, i, 1);
        if (to.count + s.count + ENTRY_GROUP > to.room) break;
        for (idx k = 0; k < s.count; s.sum[s.list[k++]] = 0)
            if (s.sum[s.list[k]]) append(&to, s.list[k], s.sum[s.list[k]] * right[s.list[k]]);
        end_row(&to, i, 1);
    }
    *done = i;
    free(s.sum);
    return 0;
}

PyObject *lower_product(PyObject *self, PyObject *args)
{
    idx done;
    PyObject *A[3], *P[3], *Run, *Left, *Own, *Right, *To[3];
    if (!PyArg_ParseTuple(args, "(OOO)(OOO)OOOO(OOO)n", A, A + 1, A + 2, P, P + 1, P + 2, &Run, &Left, &Own, &Right, To,
                          To + 1, To + 2, &done))
        return NULL;
    BEGIN(c);
    const double *left = get_doubles(&c, Left, READ, 0);
    idx rows = last_length(&c);
    const double *own = get_doubles(&c, Own, READ, rows), *right = get_doubles(&c, Right, READ, 0);
    idx columns = last_length(&c);
    sparse a = get_sparse(&c, A[0], A[1], A[2], rows), p = get_sparse(&c, P[0], P[1], P[2], rows);
    p.run = get_flat(&c, Run, READ, "B", 1, rows);
    growing to = get_growing(&c, To, rows, 0);
    require(&c, 0 <= done && done <= rows, "there is no such row");
    PyObject *none = finish(&c, c.failed ? 0 : multiply_lower(a, p, rows, left, own, right, columns, to, &done));
    Py_XDECREF(none);
    return none ? PyLong_FromSsize_t(done) : NULL;
}
