/* T = A S with the Gram matrices, for a matrix of few diagonals, as on a grid. Vectors run down the rows, so
 * nothing is packed and no index is read. Each sum has the order of the other products. */

enum { SLICE_VECTORS = SLICE / LANES, SLICE_COLUMNS = LANES };

/* Columns j0 to j0 + w of the slice that starts at `row`. */
INLINE void slice_product(diagonals d, idx row, block s, block t, idx j0, int w)
{
    accumulator sum[SLICE_COLUMNS][SLICE_VECTORS];
    EACH (j, w) EACH (v, SLICE_VECTORS) sum[j][v] = ZERO;
    for (idx k = d.start[row / SLICE], stop = d.start[row / SLICE + 1]; k < stop; k++) {
        const double *from = s.a + j0 * s.ld + row + d.offset[k];
        EACH (v, SLICE_VECTORS) {
            vec value = reused(d.value + k * SLICE + v * LANES);
            EACH (j, w) sum[j][v] += value * AT(from + j * s.ld + v * LANES);
        }
    }
    EACH (j, w) EACH (v, SLICE_VECTORS) AT(t.a + (j0 + j) * t.ld + row + v * LANES) = sum[j][v];
}

/* A slice without diagonals. Rows that read the halo become zero. */
FUNCTION void slice_by_entries(sparse a, idx first, block s, block t)
{
    for (idx i = first; i < MIN(first + SLICE, s.rows); i++) {
        idx start = a.start[i], stop = start < a.start[i + 1] && a.column[start] < s.rows ? a.start[i + 1] : start;
        for (idx j = 0; j < s.cols; j++) {
            double sum = 0;
            for (idx k = start; k < stop; k++) sum += a.value[k] * s.a[j * s.ld + a.column[k]];
            t.a[j * t.ld + i] = sum;
        }
    }
}

INLINE int has_diagonals(diagonals d, idx row) { return d.start[row / SLICE] < d.start[row / SLICE + 1]; }

/* Returns the dot product of s and t. */
FUNCTION double single_by_diagonals(sparse a, diagonals d, block s, block t)
{
    vec dots = ZERO;
    double rest = 0;
    for (idx row = 0; row < s.rows; row += SLICE)
        if (has_diagonals(d, row)) {
            slice_product(d, row, s, t, 0, 1);
            EACH (v, SLICE_VECTORS) dots += AT(s.a + row + v * LANES) * AT(t.a + row + v * LANES);
        } else {
            slice_by_entries(a, row, s, t);
            for (idx i = row; i < MIN(row + SLICE, s.rows); i++) rest += s.a[i] * t.a[i];
        }
    return lane_sum(dots) + rest;
}

/* Chunk c needs the first reach[c] rows of s. */
FUNCTION int multiply_diagonals(sparse a, diagonals d, const int32_t *reach, block s, block t, groups g)
{
    if (s.cols == 1) {
        double dot = single_by_diagonals(a, d, s, t);
        if (gram_entries(g)) *g.gram += dot;
        return 0;
    }
    idx size = CHUNK * s.cols;
    double *room = scratch(2 * size + gram_entries(g) * LANES + 2 * s.cols);
    if (!room) return -1;
    vec *sums = (vec *)(room + 2 * size);
    fetcher f[1] = {make_fetcher(sums + gram_entries(g), 2 * s.cols)};
    for (idx first = 0; first < s.rows; first += CHUNK) {
        idx rows = MIN(CHUNK, s.rows - first);
        if (fetch_begin(f, first)) fetch_next(f, s, reach[first / CHUNK] - CHUNK), fetch_next(f, t, first);
        for (idx row = first; row < first + rows; row += SLICE) {
            idx j = has_diagonals(d, row) ? 0 : (slice_by_entries(a, row, s, t), s.cols);
            for (; j + SLICE_COLUMNS <= s.cols; j += SLICE_COLUMNS) tick(f), slice_product(d, row, s, t, j, SLICE_COLUMNS);
            for (; j + 2 <= s.cols; j += 2) tick(f), slice_product(d, row, s, t, j, 2);
            if (j < s.cols) slice_product(d, row, s, t, j, 1);
        }
        *f = gram_groups(*f, padded(row_range(s, first, rows), CHUNK, room),
                         padded(row_range(t, first, rows), CHUNK, room + size), g, sums);
    }
    collect_groups(g, sums);
    free(room);
    return 0;
}
