/* Passes over block rows: sums, transposes, diagonals, and products with a vector. See _native.pyi. */
#include "block_rows.h"

ALWAYS void gather_row(row_sum *s, block_rows a, idx i, int h, int w)
{
    for (int r = 0; r < h; r++) {
        const double *from = row_of(a, i, r, h, w);
        for (idx k = a.start[i], stop = a.start[i + 1]; k < stop; k++, from += w) {
            if (!r) enlist(s, a.column[k], i + 1);
            UNROLLED (q, w) s->sum[((idx)a.column[k] * h + r) * w + q] += from[q];
        }
    }
}

ALWAYS int add_with(block_rows a, block_rows b, block_rows c, int h, int w)
{
    row_sum s = new_row_sum(c.columns, h * w);
    if (!s.sum) return -1;
    for (idx i = c.start[0] = 0; i < c.rows; i++)
        gather_row(&s, a, i, h, w), gather_row(&s, b, i, h, w), store_pattern(&s, c, i), store_row(&s, c, i, NULL, h, w);
    free(s.sum);
    return 0;
}

static int is_like(block_rows a, block_rows b) { return a.rows == b.rows && a.height == b.height && a.width == b.width; }

PyObject *add_blocks(PyObject *self, PyObject *args)
{
    PyObject *A, *B, *Sum;
    if (!PyArg_ParseTuple(args, "OOO", &A, &B, &Sum)) return NULL;
    BEGIN(c);
    block_rows a = get_block_rows(&c, A, READ), b = get_block_rows(&c, B, READ), sum = get_block_rows(&c, Sum, WRITE);
    require(&c, is_like(a, sum) && is_like(b, sum) && a.columns <= sum.columns && b.columns <= sum.columns, "the terms differ in shape");
    require(&c, !c.failed && sum.room >= a.start[a.rows] + b.start[b.rows], "the sum lacks room");
    RUN(c, a.height * a.width == 1 ? add_with(a, b, sum, 1, 1) : add_with(a, b, sum, a.height, a.width));
}

ALWAYS int transpose_with(block_rows a, block_rows t, int h, int w)
{
    int64_t *next = calloc(t.rows + 1, sizeof(int64_t));
    if (!next) return -1;
    for (idx k = 0, stop = a.start[a.rows]; k < stop; k++) next[a.column[k]]++;
    for (idx j = t.start[0] = 0; j < t.rows; j++) t.start[j + 1] = t.start[j] + next[j], next[j] = t.start[j];
    for (idx i = 0; i < a.rows; i++)
        for (idx k = a.start[i], stop = a.start[i + 1]; k < stop; k++) {
            idx j = a.column[k], place = next[j]++;
            t.column[place] = i;
            if (h * w == 1) t.value[place] = a.value[k];
            else for (int q = 0; q < w; q++) {
                double *to = row_of(t, j, q, w, h) + (place - t.start[j]) * h;
                for (int r = 0; r < h; r++) to[r] = row_of(a, i, r, h, w)[(k - a.start[i]) * w + q];
            }
        }
    free(next);
    return 0;
}

PyObject *transpose_blocks(PyObject *self, PyObject *args)
{
    PyObject *A, *T;
    if (!PyArg_ParseTuple(args, "OO", &A, &T)) return NULL;
    BEGIN(c);
    block_rows a = get_block_rows(&c, A, READ), t = get_block_rows(&c, T, WRITE);
    require(&c, !c.failed && t.rows == a.columns && t.height == a.width && t.width == a.height && t.room >= a.start[a.rows],
            "the transpose does not fit");
    RUN(c, a.height * a.width == 1 ? transpose_with(a, t, 1, 1) : transpose_with(a, t, a.height, a.width));
}

static int read_diagonal(block_rows a, double *diagonal)
{
    int h = a.height;
    memset(diagonal, 0, a.rows * h * sizeof(double));
    for (idx i = 0; i < a.rows; i++) {
        idx k = a.start[i], stop = a.start[i + 1];
        while (k < stop && a.column[k] != i) k++;
        for (int r = 0; k < stop && r < h; r++) diagonal[i * h + r] = row_of(a, i, r, h, h)[(k - a.start[i]) * h + r];
    }
    return 0;
}

PyObject *block_diagonal(PyObject *self, PyObject *args)
{
    PyObject *A, *Diagonal;
    if (!PyArg_ParseTuple(args, "OO", &A, &Diagonal)) return NULL;
    BEGIN(c);
    block_rows a = get_block_rows(&c, A, READ);
    require(&c, a.height == a.width, "the blocks are not square");
    double *diagonal = get_doubles(&c, Diagonal, WRITE, a.rows * a.height);
    RUN(c, read_diagonal(a, diagonal));
}

ALWAYS int times_with(block_rows a, const double *x, double *y, int h, int w)
{
    for (idx i = 0; i < a.rows; i++)
        for (int r = 0; r < h; r++) {
            const double *value = row_of(a, i, r, h, w);
            double sum = 0;
            for (idx k = a.start[i], stop = a.start[i + 1]; k < stop; k++, value += w) {
                double part = value[0] * x[(idx)a.column[k] * w];
                UNROLLED (q, w - 1) part += value[q + 1] * x[(idx)a.column[k] * w + q + 1];
                sum += part;
            }
            y[i * h + r] = sum;
        }
    return 0;
}

PyObject *block_times(PyObject *self, PyObject *args)
{
    PyObject *A, *X, *Y;
    if (!PyArg_ParseTuple(args, "OOO", &A, &X, &Y)) return NULL;
    BEGIN(c);
    block_rows a = get_block_rows(&c, A, READ);
    double *x = get_doubles(&c, X, READ, a.columns * a.width), *y = get_doubles(&c, Y, WRITE, a.rows * a.height);
    RUN(c, a.width == 3 ? times_with(a, x, y, a.height, 3) : times_with(a, x, y, a.height, a.width));
}

ALWAYS int lump_with(block_rows p, const double *mass, double *coarse, int h, int w)
{
    memset(coarse, 0, p.columns * w * sizeof(double));
    for (idx i = 0; i < p.rows; i++)
        for (int r = 0; r < h; r++) {
            const double *value = row_of(p, i, r, h, w);
            const int32_t *column = p.column + p.start[i];
            double sum = 0;
            idx length = length_of(p, i);
            for (idx k = 0; k < length * w; k++) sum += __builtin_fabs(value[k]);
            sum *= mass[i * h + r];
            for (idx k = 0; k < length; k++)
                for (int q = 0; q < w; q++) coarse[(idx)column[k] * w + q] += sum * __builtin_fabs(value[k * w + q]);
        }
    return 0;
}

PyObject *lump_mass(PyObject *self, PyObject *args)
{
    PyObject *P, *Mass, *Coarse;
    if (!PyArg_ParseTuple(args, "OOO", &P, &Mass, &Coarse)) return NULL;
    BEGIN(c);
    block_rows p = get_block_rows(&c, P, READ);
    double *mass = get_doubles(&c, Mass, READ, p.rows * p.height), *coarse = get_doubles(&c, Coarse, WRITE, p.columns * p.width);
    RUN(c, p.height * p.width == 1 ? lump_with(p, mass, coarse, 1, 1) : lump_with(p, mass, coarse, p.height, p.width));
}

/* The pattern of the blocks, if scalar rows consist of whole ones. Leaves the count of the block rows that do. */
static int find_nodes(block_rows a, block_rows nodes, idx *done)
{
    int h = nodes.height;
    for (idx i = *done = nodes.start[0] = 0; i < nodes.rows; *done = ++i) {
        idx length = length_of(a, i * h), differs = length % h;
        const int32_t *column = a.column + a.start[i * h];
        for (int r = 1; r < h && !differs; r++)
            differs = length_of(a, i * h + r) != length || memcmp(column, column + r * length, length * sizeof *column);
        if (differs) return 0;
        int32_t *to = nodes.column + nodes.start[i];
        for (idx k = 0; k < length; k += h, to++) {
            *to = column[k] / h;
            for (int q = 0; q < h; q++) differs |= column[k + q] - (*to * h + q);
        }
        if (differs) return 0;
        nodes.start[i + 1] = to - nodes.column;
    }
    return 0;
}

PyObject *find_blocks(PyObject *self, PyObject *args)
{
    idx done = 0;
    PyObject *A, *Nodes;
    if (!PyArg_ParseTuple(args, "OO", &A, &Nodes)) return NULL;
    BEGIN(c);
    block_rows a = get_block_rows(&c, A, READ), nodes = get_block_rows(&c, Nodes, WRITE);
    require(&c, !c.failed && nodes.rows * nodes.height == a.rows && nodes.room >= a.start[a.rows] / nodes.height / nodes.height,
            "the blocks do not fit the rows");
    COUNT(c, find_nodes(a, nodes, &done), done);
}
