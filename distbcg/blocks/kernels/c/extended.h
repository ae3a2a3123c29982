/* R -= A X with every sum in double-double, rounded once. Vectors run across the columns.
 *
 * Only correctly rounded operations are used, in a fixed order, so all processors give the same bits. */

/* A slab of columns in some rows. With `across`, they lie side by side in x and in the halo. */
INLINE void subtract_slab(sparse a, block x, block halo, block r, idx first, idx stop, idx j0, int across)
{
    idx j[LANES];
    EACH (l, LANES) j[l] = MIN(j0 + l, x.cols - 1);
    for (idx row = first; row < stop; row++) {
        idx k = a.start[row], end = a.start[row + 1];
        int in_halo = k < end && a.column[k] >= x.rows;
        block from = in_halo ? halo : x;
        vec high = fetch(r.a + row * r.step + j0 * r.ld, r.ld, x.cols - j0), low = ZERO;
        for (; k < end; k++) {
            const double *source = from.a + (a.column[k] - (in_halo ? x.rows : 0)) * from.step;
            vec factor = spread(-a.value[k]), operand = ZERO;
            if (across) operand = AT(source + j0);
            else EACH (l, LANES) operand[l] = source[j[l] * from.ld];
            /* Not a plain product, which the compiler would fuse into the sum. */
            vec product = FMA(factor, operand, ZERO);
            vec sum = high + product, part = sum - high;
            low += ((high - (sum - part)) + (product - part)) + FMA(factor, operand, -product);
            high = sum;
        }
        high += low;
        if (across && r.ld == 1) AT(r.a + row * r.step + j0) = high;
        else EACH (l, LANES) if (j0 + l < x.cols) r.a[row * r.step + j[l] * r.ld] = high[l];
    }
}

/* Takes blocks with any strides. */
FUNCTION int subtract_product(sparse a, block x, block halo, block r)
{
    int across = x.ld == 1 && (halo.ld == 1 || !halo.rows);
    idx span = across ? FEW_ROWS : x.rows;
    for (idx first = 0; first < x.rows; first += span) {
        idx stop = MIN(first + span, x.rows);
        if (across) fetch_rows(r, first, stop - first);
        for (idx j0 = 0; j0 < x.cols; j0 += LANES)
            if (across && j0 + LANES <= x.cols) subtract_slab(a, x, halo, r, first, stop, j0, 1);
            else subtract_slab(a, x, halo, r, first, stop, j0, 0);
    }
    return 0;
}
