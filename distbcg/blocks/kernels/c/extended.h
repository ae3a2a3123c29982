/* R -= A X with every sum in double-double, rounded once. Vectors run across the columns.
 *
 * A sum starts from an offset of over twice the size of all its terms. Then each step's gain is exact, and one
 * more multiply-add gives what the step has lost: six operations a term, where adding with error terms takes ten.
 * Only correctly rounded operations are used, in a fixed order, so all processors give the same bits. */

enum { SLAB_VECTORS = LANES == 8 ? 4 : 2 };
enum { STRETCH = 96 }; /* rows of R and A that stay in the cache while the slabs take turns */
enum { KEPT = 96 }; /* operands of a row that are gathered only once */

INLINE vec magnitude(vec v) { return (vec)((bits)v & INT64_MAX); }

INLINE vec fetch_columns(block b, idx row, idx j0, int across)
{
    vec v = ZERO;
    if (across) return AT(b.a + row * b.step + j0);
    EACH (l, LANES) v[l] = b.a[row * b.step + MIN(j0 + l, b.cols - 1) * b.ld];
    return v;
}

/* A slab of columns. With `across`, they lie side by side in all blocks. */
INLINE void subtract_slab(sparse a, block x, block halo, block r, residual_terms t, idx first, idx j0, int across, int vectors)
{
    vec factors[SLAB_VECTORS], totals[3][SLAB_VECTORS];
    EACH (v, vectors) {
        idx j = j0 + v * LANES;
        factors[v] = t.unit ? fetch(t.unit + j, 1, x.cols - j) : spread(1);
        EACH (k, 3) totals[k][v] = t.unit ? fetch(t.sums + k * x.cols + j, 1, x.cols - j) : ZERO;
    }
    for (idx row = first; row < MIN(first + STRETCH, x.rows); row++) {
        idx k = a.start[row], end = a.start[row + 1];
        int in_halo = k < end && a.column[k] >= x.rows;
        block from = {in_halo ? halo.a : x.a, 0, x.cols, in_halo ? halo.ld : x.ld, in_halo ? halo.step : x.step};
        vec b[SLAB_VECTORS], offset[SLAB_VECTORS], high[SLAB_VECTORS], low[SLAB_VECTORS], kept[KEPT];
        EACH (v, vectors) b[v] = fetch_columns(r, row, j0 + v * LANES, across), offset[v] = magnitude(b[v]);
        PREFETCH(a.value + k + 256), PREFETCH(a.column + k + 256);
        EACH (v, vectors) if (across && k < end) {
            PREFETCH(r.a + (row + STRETCH) * r.step + j0 + v * LANES);
            PREFETCH(x.a + (a.column[end - 1] + FEW_ROWS) * x.step + j0 + v * LANES);
        }
#define OPERAND(e) fetch_columns(from, a.column[e] - (in_halo ? x.rows : 0), j0 + v * LANES, across)
        for (idx e = k; e < end; e++)
            EACH (v, vectors) {
                vec operand = OPERAND(e);
                if (!across && e - k < KEPT) kept[e - k] = operand;
                offset[v] = FMA(spread(__builtin_fabs(a.value[e])), magnitude(operand), offset[v]);
            }
        EACH (v, vectors) {
            /* Not a plain product, which the compiler would fuse into the sum. */
            offset[v] = FMA(offset[v], spread(1.125), offset[v]);
            high[v] = offset[v] + b[v], low[v] = (offset[v] - high[v]) + b[v];
        }
        for (idx e = k; e < end; e++)
            EACH (v, vectors) {
                vec factor = spread(-a.value[e]), operand = !across && e - k < KEPT ? kept[e - k] : OPERAND(e);
                vec sum = FMA(factor, operand, high[v]);
                low[v] += FMA(factor, operand, high[v] - sum), high[v] = sum;
            }
#undef OPERAND
        EACH (v, vectors) {
            idx j = j0 + v * LANES;
            vec result = ((high[v] - offset[v]) + low[v]) * factors[v];
            if (across) AT(r.a + row * r.step + j) = result;
            else EACH (l, LANES) if (j + l < x.cols) r.a[row * r.step + (j + l) * r.ld] = result[l];
            if (!t.unit) continue;
            vec own = fetch_columns(x, row, j, across) * factors[v];
            totals[0][v] += result * result, totals[1][v] += own * (b[v] * factors[v] + result), totals[2][v] += own * own;
        }
    }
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
