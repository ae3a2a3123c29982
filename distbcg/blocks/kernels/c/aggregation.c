/* Smoothed aggregation: strength, aggregates and interpolation. See _native.pyi and multigrid/aggregation.py.
 * In a graph, a scalar matrix, the link from i to j is strong if -a_ij is at least limit[i]. */
#include <math.h>

#include "block_rows.h"

enum { FREE = -1 };

static int find_strongest(block_rows a, double dominance, double *strongest)
{
    for (idx i = 0; i < a.rows; i++) {
        double most = 0, sum = 0, diagonal = 0;
        for (idx k = a.start[i], stop = a.start[i + 1]; k < stop; k++) {
            double value = a.value[k];
            most = -value > most ? -value : most, sum += fabs(value);
            diagonal = value > diagonal ? value : diagonal;
        }
        strongest[i] = dominance * (sum - diagonal) > diagonal ? most : 0;
    }
    return 0;
}

PyObject *strongest_links(PyObject *self, PyObject *args)
{
    double dominance;
    PyObject *A, *Strongest;
    if (!PyArg_ParseTuple(args, "OdO", &A, &dominance, &Strongest)) return NULL;
    BEGIN(c);
    block_rows a = get_block_rows(&c, A, READ);
    double *strongest = get_doubles(&c, Strongest, WRITE, a.rows);
    RUN(c, find_strongest(a, dominance, strongest));
}

ALWAYS int norms_with(block_rows a, const double *scale, double *norm, int h)
{
    memset(norm, 0, a.start[a.rows] * sizeof(double));
    for (idx i = 0; i < a.rows; i++) {
        for (int r = 0; r < h; r++) {
            const double *value = row_of(a, i, r, h, h), left = scale[i * h + r];
            for (idx k = a.start[i], stop = a.start[i + 1]; k < stop; k++, value += h) {
                double sum = 0;
                UNROLLED (q, h) {
                    double entry = left * value[q] * scale[(idx)a.column[k] * h + q];
                    sum += entry * entry;
                }
                norm[k] += sum;
            }
        }
        for (idx k = a.start[i]; k < a.start[i + 1]; k++) norm[k] = a.column[k] == i ? sqrt(norm[k]) : -sqrt(norm[k]);
    }
    return 0;
}

PyObject *block_norms(PyObject *self, PyObject *args)
{
    PyObject *A, *Scale, *Norm;
    if (!PyArg_ParseTuple(args, "OOO", &A, &Scale, &Norm)) return NULL;
    BEGIN(c);
    block_rows a = get_block_rows(&c, A, READ);
    require(&c, a.height == a.width && a.rows <= a.columns, "the blocks are not square");
    double *scale = get_doubles(&c, Scale, READ, a.columns * a.width), *norm = get_doubles(&c, Norm, WRITE, a.room);
    RUN(c, a.height == 3 ? norms_with(a, scale, norm, 3) : norms_with(a, scale, norm, a.height));
}

/* Within this rank, and strong both ways. */
ALWAYS int is_mutual(block_rows a, const double *limit, idx i, idx k)
{
    return -a.value[k] >= limit[i] && a.column[k] < a.rows && -a.value[k] >= limit[a.column[k]];
}

/* A free node whose mutual neighbours are all free becomes an aggregate with them. */
static idx grow_roots(block_rows a, const double *limit, int32_t *aggregate)
{
    idx count = 0;
    for (idx i = 0; i < a.rows; i++) {
        if (aggregate[i] != FREE || limit[i] == INFINITY) continue;
        idx k = a.start[i], stop = a.start[i + 1], links = 0;
        for (; k < stop; k++)
            if (is_mutual(a, limit, i, k) && (links++, aggregate[a.column[k]] != FREE)) break;
        if (k < stop || !links) continue;
        for (k = a.start[i]; k < stop; k++)
            if (is_mutual(a, limit, i, k)) aggregate[a.column[k]] = count;
        aggregate[i] = count++;
    }
    return count;
}

/* Each free node joins its strongest neighbour among those that had an aggregate before this pass. */
static void join(block_rows a, const double *limit, int32_t *aggregate, int must_be_mutual)
{
    for (idx i = 0; i < a.rows; i++) {
        if (aggregate[i] != FREE) continue;
        double most = limit[i];
        for (idx k = a.start[i], stop = a.start[i + 1]; k < stop; k++) {
            idx j = a.column[k];
            if (j >= a.rows || aggregate[j] < 0 || -a.value[k] < most || (must_be_mutual && -a.value[k] < limit[j])) continue;
            if (aggregate[i] == FREE || -a.value[k] > most) most = -a.value[k], aggregate[i] = FREE - 1 - aggregate[j];
        }
    }
    for (idx i = 0; i < a.rows; i++)
        if (aggregate[i] < FREE) aggregate[i] = FREE - 1 - aggregate[i];
}

static int find_aggregates(block_rows a, const double *limit, int32_t *aggregate, idx *count)
{
    for (idx i = 0; i < a.rows; i++) aggregate[i] = FREE;
    *count = grow_roots(a, limit, aggregate);
    join(a, limit, aggregate, 1), join(a, limit, aggregate, 0), join(a, limit, aggregate, 0);
    /* The rest lean on other ranks, or on a chain of ever stronger links. */
    for (idx i = 0; i < a.rows; i++) {
        if (aggregate[i] != FREE || limit[i] == INFINITY) continue;
        for (idx k = a.start[i]; k < a.start[i + 1]; k++)
            if (a.column[k] < a.rows && -a.value[k] >= limit[i] && aggregate[a.column[k]] == FREE && limit[a.column[k]] < INFINITY)
                aggregate[a.column[k]] = *count;
        aggregate[i] = (*count)++;
    }
    return 0;
}

PyObject *aggregate(PyObject *self, PyObject *args)
{
    idx count = 0;
    PyObject *A, *Limit, *Aggregate;
    if (!PyArg_ParseTuple(args, "OOO", &A, &Limit, &Aggregate)) return NULL;
    BEGIN(c);
    block_rows a = get_block_rows(&c, A, READ);
    double *limit = get_doubles(&c, Limit, READ, a.rows);
    int32_t *aggregates = get_flat(&c, Aggregate, WRITE, "il", 4, a.rows);
    COUNT(c, find_aggregates(a, limit, aggregates, &count), count);
}

/* Keeps at most so many entries, the largest, and their sum. */
static inline idx truncate_row(row_sum *s, idx most, double factor, int32_t *column, double *value)
{
    double total = 0, kept = 0;
    idx count = 0;
    for (idx k = 0; k < s->count; k++) {
        double entry = s->sum[s->list[k]];
        idx place = count;
        s->sum[s->list[k]] = 0, total += entry;
        if (!(entry > 0)) continue;
        if (count < most) count++;
        else {
            for (idx e = place = 0; e < most; e++) place = value[e] < value[place] ? e : place;
            if (value[place] >= entry) continue;
        }
        column[place] = s->list[k], value[place] = entry;
    }
    for (idx k = 0; k < count; k++) kept += value[k];
    factor *= total / kept;
    for (idx k = 0; k < count; k++) value[k] *= factor;
    s->count = 0;
    return count;
}

/* One step of Jacobi on the aggregates' constants. Weak links count as part of the diagonal. */
static int smooth(block_rows a, const double *limit, const int32_t *aggregate, double damping, idx most, block_rows p)
{
    row_sum s = new_row_sum(p.columns, 1);
    if (!s.sum) return -1;
    for (idx i = p.start[0] = 0; i < a.rows; i++) {
        double strong = 0, sum = 0;
        for (idx k = a.start[i], stop = a.start[i + 1]; k < stop; k++) {
            int32_t other = aggregate[a.column[k]];
            sum += a.value[k];
            if (-a.value[k] < limit[i]) continue;
            strong -= a.value[k];
            if (other != FREE) enlist(&s, other, i + 1), s.sum[other] -= a.value[k];
        }
        double diagonal = strong + (sum > 0 ? sum : 0);
        if (aggregate[i] != FREE) enlist(&s, aggregate[i], i + 1), s.sum[aggregate[i]] += (1 / damping - 1) * diagonal;
        p.start[i + 1] = p.start[i] + truncate_row(&s, most, damping / diagonal, p.column + p.start[i], p.value + p.start[i]);
    }
    free(s.sum);
    return 0;
}

PyObject *smooth_aggregates(PyObject *self, PyObject *args)
{
    idx most;
    double damping;
    PyObject *A, *Limit, *Aggregate, *P;
    if (!PyArg_ParseTuple(args, "OOOdnO", &A, &Limit, &Aggregate, &damping, &most, &P)) return NULL;
    BEGIN(c);
    block_rows a = get_block_rows(&c, A, READ), p = get_block_rows(&c, P, WRITE);
    double *limit = get_doubles(&c, Limit, READ, a.rows);
    int32_t *aggregates = get_flat(&c, Aggregate, READ, "il", 4, a.columns);
    require(&c, a.rows <= a.columns && p.rows == a.rows && most > 0 && p.room >= most * a.rows, "the interpolation does not fit");
    RUN(c, smooth(a, limit, aggregates, damping, most, p));
}

/* Gram-Schmidt, twice, on the rows of q that belong to one aggregate. A dependent column becomes zero. */
static void orthonormalize(double *q, const int32_t *nodes, idx count, int h, int w, double *r)
{
#define EACH_ROW(row) for (idx n = 0; n < count; n++) \
    for (double *row = q + (idx)nodes[n] * h * w, *end = row + h * w; row < end; row += w)
    memset(r, 0, w * w * sizeof(double));
    for (int j = 0; j < w; j++) {
        double before = 0, after = 0;
        EACH_ROW (row) before += row[j] * row[j];
        for (int k = 0; k < 2 * j; k++) {
            double dot = 0;
            int other = k % j;
            EACH_ROW (row) dot += row[other] * row[j];
            EACH_ROW (row) row[j] -= dot * row[other];
            r[other * w + j] += dot;
        }
        EACH_ROW (row) after += row[j] * row[j];
        double factor = after > 1e-24 * before ? 1 / (r[j * w + j] = sqrt(after)) : 0;
        EACH_ROW (row) row[j] *= factor;
    }
#undef EACH_ROW
}

static int factor_all(block_rows members, double *q, int h, int w, double *r)
{
    for (idx i = 0; i < members.rows; i++)
        orthonormalize(q, members.column + members.start[i], length_of(members, i), h, w, r + i * w * w);
    return 0;
}

PyObject *factor_aggregates(PyObject *self, PyObject *args)
{
    int h, w;
    PyObject *Members, *Q, *R;
    if (!PyArg_ParseTuple(args, "OOiiO", &Members, &Q, &h, &w, &R)) return NULL;
    BEGIN(c);
    block_rows members = get_block_rows(&c, Members, READ);
    require(&c, h > 0 && w > 0, "the blocks have no shape");
    double *q = get_doubles(&c, Q, WRITE, members.columns * h * w), *r = get_doubles(&c, R, WRITE, members.rows * w * w);
    RUN(c, factor_all(members, q, h, w, r));
}
