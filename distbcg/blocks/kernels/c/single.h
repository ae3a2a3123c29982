/* The passes for one column: plain streams, which need neither tiles, packing nor our prefetching. */

enum { ENTRIES_AHEAD = 1024 }; /* how far the sparse matrix is fetched ahead */

FUNCTION void single_update(block q, block t, double pi, const double *d, double *weighted, double *plain)
{
    vec sums[2] = {ZERO, ZERO};
    idx i = 0;
    for (; i + LANES <= q.rows; i += LANES) {
        vec w = AT(q.a + i) -= pi * AT(t.a + i);
        vec square = w * w;
        sums[1] += square;
        if (d) square *= AT(d + i);
        sums[0] += square;
    }
    *weighted = lane_sum(sums[0]), *plain = lane_sum(sums[1]);
    for (; i < q.rows; i++) {
        double w = q.a[i] -= pi * t.a[i];
        *weighted += w * (d ? w * d[i] : w), *plain += w * w;
    }
}

FUNCTION void single_advance(block x, const double *c, block q, block s, block z, const double *d, double inverse,
                             double psi)
{
    double step = x.cols ? *c : 0;
    idx i = 0;
#define ADVANCE(type, at)                                                                                   \
    {                                                                                                       \
        type old = at(s.a + i), w = at(q.a + i) * inverse;                                                  \
        type fresh = w;                                                                                     \
        if (z.a) fresh = at(z.a + i) * inverse;                                                             \
        else if (d) fresh *= at(d + i);                                                                     \
        if (x.cols) at(x.a + i) += old * step;                                                              \
        at(q.a + i) = w, at(s.a + i) = fresh + old * psi;                                                   \
    }
    for (; i + LANES <= q.rows; i += LANES) ADVANCE(vec, AT)
    for (; i < q.rows; i++) ADVANCE(double, *)
}

/* Returns this pass's share of the dot product of s and t. */
INLINE double single_run(sparse a, idx row, const double *s, double *t, int run)
{
    idx length = a.start[row + 1] - a.start[row];
    const int32_t *column = a.column + a.start[row];
    const double *value = a.value + a.start[row];
    double sum[MAX_RUN] = {0}, dot = 0;
    for (idx k = 0; k < length; k++) {
        PREFETCH(value + run * k + ENTRIES_AHEAD), PREFETCH(column + run * k + ENTRIES_AHEAD);
        EACH (i, run) sum[i] += value[i * length + k] * s[column[k]];
    }
    EACH (i, run) t[row + i] = sum[i], dot += sum[i] * s[row + i];
    return dot;
}

/* The same for the rows from *next on that have a pattern of their own. Short rows gain a fifth by one loop. */
INLINE double single_rows(sparse a, idx *next, idx rows, const double *restrict s, double *restrict t)
{
    double dot = 0;
    idx row = *next, k = a.start[row];
    do {
        double sum = 0;
        PREFETCH(a.value + k + ENTRIES_AHEAD), PREFETCH(a.column + k + ENTRIES_AHEAD);
        for (idx end = a.start[row + 1]; k < end; k++) sum += a.value[k] * s[a.column[k]];
        t[row] = sum, dot += sum * s[row];
    } while (++row < rows && a.run[row] == 1);
    *next = row;
    return dot;
}

FUNCTION double single_multiply(sparse a, block s, block t)
{
    double dot = 0;
    for (idx row = 0; row < s.rows;)
        if (a.run[row] == 1) dot += single_rows(a, &row, s.rows, s.a, t.a);
        else if (a.run[row] == 3) dot += single_run(a, row, s.a, t.a, 3), row += 3;
        else if (a.run[row] == 2) dot += single_run(a, row, s.a, t.a, 2), row += 2;
        else row += 1;
    return dot;
}
