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

INLINE block stretch(block b, idx first) { return (block){b.a + first * b.step, MIN(STRETCH, b.rows - first), b.cols, b.ld, b.step}; }

/* Takes blocks with any strides. */
FUNCTION int subtract_product(sparse a, block x, block halo, block r, residual_terms t)
{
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
