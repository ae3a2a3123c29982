/* Compressed rows of small dense blocks, for the set-up of multigrid. See multigrid/block_rows.py. */
#pragma once
#include "arguments.h"

#define ALWAYS static inline __attribute__((always_inline))
#define UNROLLED(i, count) _Pragma("GCC unroll 6") for (int i = 0; i < (count); i++)

/* The values stand as those of the scalar rows do, one such row after another. */
typedef struct {
    int64_t *start;
    int32_t *column;
    double *value;
    int height, width;
    idx rows, columns, room;
} block_rows;

ALWAYS idx length_of(block_rows a, idx i) { return a.start[i + 1] - a.start[i]; }

/* Scalar row r of block row i. The shape is passed so that it can be a constant. */
ALWAYS double *row_of(block_rows a, idx i, int r, int height, int width)
{
    return a.value + (a.start[i] * height + r * length_of(a, i)) * width;
}

/* One that is to be written has room for as many blocks as it has column numbers. */
static inline block_rows get_block_rows(call *c, PyObject *object, int flags)
{
    block_rows a = {0};
    PyObject *Start, *Column, *Value;
    if (c->failed || !PyArg_ParseTuple(object, "OOOnii", &Start, &Column, &Value, &a.columns, &a.height, &a.width))
        return c->failed = 1, a;
    require(c, a.height > 0 && a.width > 0 && a.columns >= 0, "the blocks have no shape");
    a.start = get_flat(c, Start, flags, "lq", 8, 1);
    a.rows = last_length(c) - 1;
    a.column = get_flat(c, Column, flags, "il", 4, c->failed || flags == WRITE ? 0 : a.start[a.rows]);
    a.room = last_length(c);
    a.value = get_doubles(c, Value, flags, a.room * a.height * a.width);
    return a;
}

/* A sum of block rows, with a dense block for each column. A column is in the list if its stamp is the row's. */
typedef struct {
    double *sum;
    int32_t *stamp, *list;
    idx count;
} row_sum;

static inline row_sum new_row_sum(idx columns, idx size)
{
    row_sum s = {calloc(columns * (size + 1) + 1, sizeof(double))};
    if (s.sum) s.stamp = (int32_t *)(s.sum + columns * size), s.list = s.stamp + columns;
    return s;
}

/* A branch would be mispredicted. */
ALWAYS void enlist(row_sum *s, int32_t column, int32_t stamp)
{
    s->list[s->count] = column, s->count += s->stamp[column] != stamp, s->stamp[column] = stamp;
}

/* Moves the sum to row i of c, whose pattern is there. */
ALWAYS void store_row(row_sum *s, block_rows c, idx i, const double *left, int h, int w)
{
    for (int r = 0; r < h; r++) {
        double *to = row_of(c, i, r, h, w), factor = left ? left[i * h + r] : 1;
        for (idx k = c.start[i], stop = c.start[i + 1]; k < stop; k++, to += w) {
            double *from = s->sum + ((idx)c.column[k] * h + r) * w;
            UNROLLED (q, w) to[q] = factor * from[q], from[q] = 0;
        }
    }
}

ALWAYS void store_pattern(row_sum *s, block_rows c, idx i)
{
    memcpy(c.column + c.start[i], s->list, s->count * sizeof(int32_t));
    c.start[i + 1] = c.start[i] + s->count, s->count = 0;
}
