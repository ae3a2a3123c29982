/* R -= A X with every sum in double-double, rounded once. Vectors run across the columns.
 *
 * A sum starts from an offset of over twice the size of all its terms. Then each step's gain is exact, and one
 * more multiply-add gives what the step has lost: six operations a term, where adding with error terms takes ten.
 * Only correctly rounded operations are used, in a fixed order, so all processors give the same bits. */

enum { SLAB_VECTORS = LANES == 8 ? 4 : 2 };
enum { STRETCH = CHUNK }; /* rows of R and A that stay in the cache while the slabs take turns; no run spans two */
enum { KEPT = 96 }; /* operands of a row that are gathered only once */

INLINE vec magnitude(vec v) { return (vec)((bits)v & INT64_MAX); }

INLINE vec fetch_columns(block b, idx row, idx j0, int across)
{
    vec v = ZERO;
    if (across) return AT(b.a + row * b.step + j0);
    EACH (l, LANES) v[l] = b.a[row * b.step + MIN(j0 + l, b.cols - 1) * b.ld];
    return v;
}

/* So many rows that share a pattern, in a slab of columns. With `across`, those lie side by side in all blocks. */
INLINE void subtract_run(sparse a, block x, block halo, block r, idx row, int run, idx j0, int across, int vectors,
                         const vec *factors, vec totals[3][SLAB_VECTORS], int is_summed)
{
    idx k = a.start[row], end = a.start[row + 1], length = end - k;
    int in_halo = k < end && a.column[k] >= x.rows;
    block from = {in_halo ? halo.a : x.a, 0, x.cols, in_halo ? halo.ld : x.ld, in_halo ? halo.step : x.step};
    accumulator offset[MAX_RUN][SLAB_VECTORS], high[MAX_RUN][SLAB_VECTORS], low[MAX_RUN][SLAB_VECTORS];
    vec kept[KEPT];
#define B(i) fetch_columns(r, row + i, j0 + v * LANES, across)
#define OPERAND(e) fetch_columns(from, a.column[e] - (in_halo ? x.rows : 0), j0 + v * LANES, across)
    EACH (i, run) EACH (v, vectors) offset[i][v] = magnitude(B(i));
    PREFETCH(a.value + k + 256), PREFETCH(a.column + k + 256);
    EACH (i, run) EACH (v, vectors) if (across && k < end) {
        PREFETCH(r.a + (row + i + STRETCH) * r.step + j0 + v * LANES);
        PREFETCH(x.a + (a.column[end - 1] + i + FEW_ROWS) * x.step + j0 + v * LANES);
    }
    for (idx e = k; e < end; e++)
        EACH (v, vectors) {
            vec operand = OPERAND(e);
            if (!across && e - k < KEPT) kept[e - k] = operand;
            EACH (i, run) offset[i][v] = FMA(spread(__builtin_fabs(a.value[e + i * length])), magnitude(operand), offset[i][v]);
        }
    EACH (i, run) EACH (v, vectors) {
        /* Not a plain product, which the compiler would fuse into the sum. */
        offset[i][v] = FMA(offset[i][v], spread(1.125), offset[i][v]);
        high[i][v] = offset[i][v] + B(i), low[i][v] = (offset[i][v] - high[i][v]) + B(i);
    }
    for (idx e = k; e < end; e++) {
        if (run > 1) PREFETCH(a.value + k + run * (length + e - k)), PREFETCH(a.column + e + run * length);
        EACH (v, vectors) {
            vec operand = !across && e - k < KEPT ? kept[e - k] : OPERAND(e);
            EACH (i, run) {
                vec factor = -spread(a.value[e + i * length]), sum = FMA(factor, operand, high[i][v]);
                low[i][v] += FMA(factor, operand, high[i][v] - sum), high[i][v] = sum;
            }
        }
    }
    EACH (i, run) EACH (v, vectors) {
        idx j = j0 + v * LANES;
        vec b = B(i), result = ((high[i][v] - offset[i][v]) + low[i][v]) * factors[v];
        if (across) AT(r.a + (row + i) * r.step + j) = result;
        else EACH (l, LANES) if (j + l < x.cols) r.a[(row + i) * r.step + (j + l) * r.ld] = result[l];
        if (!is_summed) continue;
        vec own = fetch_columns(x, row + i, j, across) * factors[v];
        totals[0][v] += result * result, totals[1][v] += own * (b * factors[v] + result), totals[2][v] += own * own;
    }
#undef B
#undef OPERAND
}

INLINE void subtract_slab(sparse a, block x, block halo, block r, residual_terms t, idx first, idx j0, int across, int vectors)
{
    vec factors[SLAB_VECTORS], totals[3][SLAB_VECTORS];
    EACH (v, vectors) {
        idx j = j0 + v * LANES;
        factors[v] = t.unit ? fetch(t.unit + j, 1, x.cols - j) : spread(1);
        EACH (k, 3) totals[k][v] = t.unit ? fetch(t.sums + k * x.cols + j, 1, x.cols - j) : ZERO;
    }
#define RUN(run) subtract_run(a, x, halo, r, row, run, j0, across, vectors, factors, totals, t.unit != NULL), row += run
    for (idx row = first; row < MIN(first + STRETCH, x.rows);)
        if (a.run && a.run[row] == MAX_RUN) RUN(MAX_RUN);
        else RUN(1);
#undef RUN
    for (int k = 0; t.unit && k < 3; k++)
        memcpy(t.sums + k * x.cols + j0, totals[k], MIN(vectors * LANES, x.cols - j0) * sizeof(double));
}

/* One contiguous column: r = (sign b - A x) unit. */
typedef struct {
    const double *x, *halo, *b;
    double *r, sign, unit;
    idx rows;
} single_residual;

/* Rows that share a pattern take turns, as each sum waits for its last term. */
INLINE void subtract_single_run(sparse a, single_residual s, idx row, int run, double *totals)
{
    idx k = a.start[row], end = a.start[row + 1], length = end - k;
    const double *from = k < end && a.column[k] >= s.rows ? (const double *)((uintptr_t)s.halo - s.rows * sizeof(double)) : s.x;
    double b[MAX_RUN], offset[MAX_RUN], high[MAX_RUN], low[MAX_RUN];
    EACH (i, run) offset[i] = __builtin_fabs(b[i] = s.sign * s.b[row + i]);
    for (idx e = k; e < end; e++)
        EACH (i, run) offset[i] = __builtin_fma(__builtin_fabs(a.value[e + i * length]), __builtin_fabs(from[a.column[e]]), offset[i]);
    EACH (i, run) {
        offset[i] = __builtin_fma(offset[i], 1.125, offset[i]);
        high[i] = offset[i] + b[i], low[i] = (offset[i] - high[i]) + b[i];
    }
    for (idx e = k; e < end; e++) {
        PREFETCH(a.value + k + run * (e - k) + ENTRIES_AHEAD);
        EACH (i, run) {
            double factor = -a.value[e + i * length], operand = from[a.column[e]], sum = __builtin_fma(factor, operand, high[i]);
            low[i] += __builtin_fma(factor, operand, high[i] - sum), high[i] = sum;
        }
    }
    EACH (i, run) {
        double result = s.r[row + i] = ((high[i] - offset[i]) + low[i]) * s.unit, own = s.x[row + i] * s.unit;
        totals[0] += result * result, totals[1] += own * (b[i] * s.unit + result), totals[2] += own * own;
    }
}

/* The same for a slice that has diagonals. */
INLINE void subtract_slice(diagonals d, single_residual s, idx row, accumulator *totals)
{
    accumulator b[SLICE_VECTORS], offset[SLICE_VECTORS], high[SLICE_VECTORS], low[SLICE_VECTORS];
    idx first = d.start[row / SLICE], stop = d.start[row / SLICE + 1];
#define FACTOR AT(d.value + k * SLICE + v * LANES)
#define OPERAND AT(s.x + row + d.offset[k] + v * LANES)
    EACH (v, SLICE_VECTORS) offset[v] = magnitude(b[v] = s.sign * AT(s.b + row + v * LANES));
    for (idx k = first; k < stop; k++) {
        PREFETCH_NEAR(d.value + k * SLICE + ENTRIES_AHEAD / 2);
        EACH (v, SLICE_VECTORS) offset[v] = FMA(magnitude(FACTOR), magnitude(OPERAND), offset[v]);
    }
    EACH (v, SLICE_VECTORS) {
        offset[v] = FMA(offset[v], spread(1.125), offset[v]);
        high[v] = offset[v] + b[v], low[v] = (offset[v] - high[v]) + b[v];
    }
    for (idx k = first; k < stop; k++)
        EACH (v, SLICE_VECTORS) {
            vec factor = -FACTOR, operand = OPERAND, sum = FMA(factor, operand, high[v]);
            low[v] += FMA(factor, operand, high[v] - sum), high[v] = sum;
        }
    EACH (v, SLICE_VECTORS) {
        vec result = ((high[v] - offset[v]) + low[v]) * s.unit, own = AT(s.x + row + v * LANES) * s.unit;
        AT(s.r + row + v * LANES) = result;
        totals[0] += result * result, totals[1] += own * (b[v] * s.unit + result), totals[2] += own * own;
    }
#undef FACTOR
#undef OPERAND
}

FUNCTION int subtract_single(sparse a, single_residual s, diagonals d, double *sums)
{
    accumulator totals[3] = {ZERO, ZERO, ZERO};
    double rest[3] = {0};
    for (idx row = 0; row < s.rows;) {
        /* The diagonals leave out the rows that read the halo, whose run is 0. */
        int is_slice = d.start && row % SLICE == 0 && has_diagonals(d, row) && (!s.halo || !memchr(a.run + row, 0, SLICE));
        if (is_slice) subtract_slice(d, s, row, totals), row += SLICE;
        else if (!d.start && a.run && a.run[row] == MAX_RUN) subtract_single_run(a, s, row, MAX_RUN, rest), row += MAX_RUN;
        else subtract_single_run(a, s, row++, 1, rest);
    }
    for (int k = 0; sums && k < 3; k++) sums[k] = lane_sum(totals[k]) + rest[k];
    return 0;
}

INLINE block stretch(block b, idx first) { return (block){b.a + first * b.step, MIN(STRETCH, b.rows - first), b.cols, b.ld, b.step}; }

/* Takes blocks with any strides. */
FUNCTION int subtract_product(sparse a, block x, block halo, block r, residual_terms t)
{
    if (x.cols == 1 && x.step == 1 && r.step == 1 && halo.step == 1) {
        single_residual s = {x.a, halo.rows ? halo.a : NULL, r.a, r.a, 1, t.unit ? *t.unit : 1, x.rows};
        if (t.signs && t.b.step == 1) s.b = t.b.a, s.sign = *t.signs;
        else if (t.signs) copy(r, t.b, t.signs);
        return subtract_single(a, s, t.d, t.sums);
    }
    int across = x.ld == 1 && r.ld == 1 && (halo.ld == 1 || !halo.rows);
    if (t.unit) memset(t.sums, 0, 3 * x.cols * sizeof(double));
    for (idx first = 0; first < x.rows; first += STRETCH) {
        if (t.signs) copy(stretch(r, first), stretch(t.b, first), t.signs);
#define NEXT_SLAB(across, vectors) subtract_slab(a, x, halo, r, t, first, j0, across, vectors), j0 += vectors * LANES
        for (idx j0 = 0; j0 < x.cols;) {
            idx whole = across ? (x.cols - j0) / LANES : 0;
            if (whole >= SLAB_VECTORS) NEXT_SLAB(1, SLAB_VECTORS);
            else if (whole >= 2) NEXT_SLAB(1, 2);
            else if (whole) NEXT_SLAB(1, 1);
            else NEXT_SLAB(0, 1);
        }
#undef NEXT_SLAB
    }
    return 0;
}
