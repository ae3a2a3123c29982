/* R -= A X with every sum in double-double, rounded once. Vectors run across the columns.
 *
 * Only correctly rounded operations are used, in a fixed order, so all processors give the same bits. */

FUNCTION int subtract_product(sparse a, block x, block halo, block r)
{
    for (idx j0 = 0; j0 < x.cols; j0 += LANES) {
        idx j[LANES];
        EACH (l, LANES) j[l] = MIN(j0 + l, x.cols - 1);
        for (idx row = 0; row < r.rows; row++) {
            idx k = a.start[row], stop = a.start[row + 1];
            int in_halo = k < stop && a.column[k] >= x.rows;
            block from = in_halo ? halo : x;
            vec high, low = ZERO;
            EACH (l, LANES) high[l] = r.a[j[l] * r.ld + row];
            for (; k < stop; k++) {
                const double *source = from.a + (a.column[k] - (in_halo ? x.rows : 0));
                vec factor = ZERO - a.value[k], operand;
                EACH (l, LANES) operand[l] = source[j[l] * from.ld];
                /* Not a plain product, which the compiler would fuse into the sum. */
                vec product = FMA(factor, operand, ZERO);
                vec sum = high + product, part = sum - high;
                low += ((high - (sum - part)) + (product - part)) + FMA(factor, operand, -product);
                high = sum;
            }
            high += low;
            EACH (l, LANES) if (j0 + l < x.cols) r.a[j[l] * r.ld + row] = high[l];
        }
    }
    return 0;
}
