/* The three dense passes of DR-BCG. Vectors run down the rows; a tile is a strip of rows by 4 columns. */

enum { STRIP = STRIP_VECTORS * LANES, TILE = 4 };

/* Call f(..., w) with the tile's width as a constant. */
#define WITH_WIDTH(width, f, ...)                                                                           \
    switch (width) {                                                                                        \
    case 1: f(__VA_ARGS__, 1); break;                                                                       \
    case 2: f(__VA_ARGS__, 2); break;                                                                       \
    case 3: f(__VA_ARGS__, 3); break;                                                                       \
    default: f(__VA_ARGS__, 4);                                                                             \
    }

typedef accumulator tile[TILE][STRIP_VECTORS];

INLINE void tile_zero(tile t, int w) { EACH (j, w) EACH (r, STRIP_VECTORS) t[j][r] = ZERO; }

/* t[j] += x * c[j * step] for from <= j < to */
INLINE void tile_add(fetcher *f, tile t, const double *x, const double *c, idx step, int from, int to)
{
    vec column[STRIP_VECTORS];
    tick_step(f);
    EACH (r, STRIP_VECTORS) column[r] = reused(x + r * LANES);
    EACH (j, to) if (j >= from) EACH (r, STRIP_VECTORS) t[j][r] += column[r] * c[j * step];
}

/* t += columns j0 to j0 + w of x U, for an upper triangular U */
INLINE void tile_add_upper(fetcher *f, tile t, block x, const double *u, idx j0, int w)
{
    idx m = x.cols;
    tick_tile(f);
    for (idx i = 0; i < j0; i++) tile_add(f, t, x.a + i * x.ld, u + i * m + j0, 1, 0, w);
    EACH (i, w) tile_add(f, t, x.a + (j0 + i) * x.ld, u + (j0 + i) * m + j0, 1, i, w);
}

/* y += sign * x C in columns j0 to j0 + w. The sum is formed apart, so y takes one rounding. */
INLINE void strip_add(fetcher *f, block y, block x, const double *c, int sign, idx j0, int w)
{
    tile t;
    tile_zero(t, w);
    tick_tile(f);
    for (idx i = 0; i < x.cols; i++) tile_add(f, t, x.a + i * x.ld, c + i * y.cols + j0, 1, 0, w);
    /* All loads before any store: columns a multiple of 4 KiB apart would seem to depend on each other. */
    EACH (j, w) EACH (r, STRIP_VECTORS) t[j][r] = AT(y.a + (j0 + j) * y.ld + r * LANES) + (sign > 0 ? t[j][r] : -t[j][r]);
    EACH (j, w) EACH (r, STRIP_VECTORS) AT(y.a + (j0 + j) * y.ld + r * LANES) = t[j][r];
}

/* --- Gram matrices: sums holds a vector of partial sums for each entry of the upper triangle. --- */

INLINE void gram_tile(fetcher *f, block x, block y, vec *sums, idx i0, idx j0, int h, int w)
{
    accumulator t[TILE][GRAM_COLUMNS];
    const double *left = x.a + i0 * x.ld, *right = y.a + j0 * y.ld;
    EACH (i, h) EACH (j, w) t[i][j] = sums[(i0 + i) * x.cols + j0 + j];
    tick_tile(f);
    for (idx r = 0; r < CHUNK; r += LANES) {
        vec row[TILE];
        tick_step(f);
        EACH (i, h) row[i] = reused(left + i * x.ld + r);
        EACH (j, w) {
            vec column = reused(right + j * y.ld + r);
            EACH (i, h) t[i][j] += row[i] * column;
        }
    }
    EACH (i, h) EACH (j, w) sums[(i0 + i) * x.cols + j0 + j] = t[i][j];
}

INLINE void gram_diagonal_tile(fetcher *f, block x, block y, vec *sums, idx j0, int w)
{
    accumulator t[TILE][TILE];
    const double *left = x.a + j0 * x.ld, *right = y.a + j0 * y.ld;
    EACH (j, w) EACH (i, j + 1) t[i][j] = sums[(j0 + i) * x.cols + j0 + j];
    tick_tile(f);
    for (idx r = 0; r < CHUNK; r += LANES) {
        vec row[TILE];
        tick_step(f);
        EACH (j, w) {
            vec column = reused(right + j * y.ld + r);
            row[j] = reused(left + j * x.ld + r);
            EACH (i, j + 1) t[i][j] += row[i] * column;
        }
    }
    EACH (j, w) EACH (i, j + 1) sums[(j0 + i) * x.cols + j0 + j] = t[i][j];
}

INLINE void gram_columns(fetcher *f, block x, block y, vec *sums, idx j0, int w)
{
    for (idx i0 = 0; i0 < j0; i0 += TILE)
        EACH (part, (w + GRAM_COLUMNS - 1) / GRAM_COLUMNS)
            gram_tile(f, x, y, sums, i0, j0 + part * GRAM_COLUMNS, TILE, MIN(GRAM_COLUMNS, w - part * GRAM_COLUMNS));
    gram_diagonal_tile(f, x, y, sums, j0, w);
}

INLINE void gram_chunk(fetcher *f, block x, block y, vec *sums)
{
    for (idx j0 = 0; j0 < x.cols; j0 += TILE) {
        WITH_WIDTH(x.cols - j0, gram_columns, f, x, y, sums, j0)
    }
}

/* The same where nothing is to be fetched. */
SHARED void gram_cached(block x, block y, vec *sums)
{
    fetcher idle[1] = {{0}};
    gram_chunk(idle, x, y, sums);
}

/* g += the symmetric matrix whose upper triangle is in sums */
FUNCTION void gram_collect(const vec *sums, idx m, double *g)
{
    for (idx i = 0; i < m; i++)
        for (idx j = i; j < m; j++) g[j * m + i] = g[i * m + j] += lane_sum(sums[i * m + j]);
}

FUNCTION int gram(block x, block y, double *g)
{
    idx m = x.cols, size = CHUNK * m;
    double *room = scratch(2 * size + m * m * LANES + 2 * m);
    if (!room) return -1;
    vec *sums = (vec *)(room + 2 * size);
    fetcher f[1] = {make_fetcher(sums + m * m, 2 * m)};
    for (idx first = 0; first < x.rows; first += CHUNK) {
        if (fetch_begin(f, first)) fetch_next(f, x, first), fetch_next(f, y, first);
        idx rows = MIN(CHUNK, x.rows - first);
        gram_chunk(f, padded(row_range(x, first, rows), CHUNK, room),
                   padded(row_range(y, first, rows), CHUNK, room + size), sums);
    }
    memset(g, 0, m * m * sizeof(double));
    gram_collect(sums, m, g);
    free(room);
    return 0;
}

/* --- Second pass: Q -= T Pi, the Gram matrix of the result, and the residual norms. --- */

INLINE void strip_norms(fetcher *f, block q, const double *phi, vec *norms, idx j0, int w)
{
    tile t;
    tile_zero(t, w);
    tile_add_upper(f, t, q, phi, j0, w);
    EACH (j, w) EACH (r, STRIP_VECTORS) norms[j0 + j] += t[j][r] * t[j][r];
}

INLINE void update_strip(fetcher *f, block q, block t, const double *pi, const double *phi, vec *norms)
{
    for (idx j0 = 0; j0 < q.cols; j0 += TILE) WITH_WIDTH(q.cols - j0, strip_add, f, q, t, pi, -1, j0)
    for (idx j0 = 0; phi && j0 < q.cols; j0 += TILE) WITH_WIDTH(q.cols - j0, strip_norms, f, q, phi, norms, j0)
}

/* Rows of a diagonal, or of nothing, as a block of one column. */
INLINE block diagonal_rows(const double *d, idx first, idx rows)
{
    return (block){d ? (double *)d + first : NULL, rows, 1, 0};
}

FUNCTION int update_gram(block q, block t, const double *pi, const double *d, const double *phi, double *g,
                         double *norms)
{
    if (t.cols == 1) {
        double weighted, plain;
        single_update(q, t, *pi, d, &weighted, &plain);
        if (g) *g = weighted;
        if (phi) *norms = plain * *phi * *phi;
        return 0;
    }
    idx m = q.cols, size = CHUNK * t.cols;
    double *room = scratch(3 * size + CHUNK + (m * m + m) * LANES + m + t.cols);
    if (!room) return -1;
    block scaled = {room + 2 * size, CHUNK, m, CHUNK};
    vec *sums = (vec *)(room + 3 * size + CHUNK), *norm_sums = sums + m * m;
    fetcher f[1] = {make_fetcher(norm_sums + m, m + t.cols)};
    for (idx first = 0; first < q.rows; first += CHUNK) {
        if (fetch_begin(f, first)) fetch_next(f, q, first), fetch_next(f, t, first);
        idx rows = MIN(CHUNK, q.rows - first);
        block qc = padded(row_range(q, first, rows), CHUNK, room);
        block tc = padded(row_range(t, first, rows), CHUNK, room + size);
        const double *dc = padded(diagonal_rows(d, first, rows), CHUNK, room + 3 * size).a;
        for (idx r = 0; r < CHUNK; r += STRIP)
            update_strip(f, row_range(qc, r, STRIP), row_range(tc, r, STRIP), pi, phi, norm_sums);
        for (idx j = 0; g && d && j < m; j++)
            for (idx r = 0; r < CHUNK; r += LANES) AT(scaled.a + j * CHUNK + r) = AT(qc.a + j * qc.ld + r) * AT(dc + r);
        if (g) gram_chunk(f, qc, d ? scaled : qc, sums);
        unpad(row_range(q, first, rows), qc);
    }
    if (g) memset(g, 0, m * m * sizeof(double)), gram_collect(sums, m, g);
    for (idx j = 0; phi && j < m; j++) norms[j] = lane_sum(norm_sums[j]);
    free(room);
    return 0;
}

/* --- Third pass: X, Q and S. Each triangular update runs in the order that lets it work in place. --- */

INLINE void strip_normalise(fetcher *f, block q, const double *psi_inverse, idx j0, int w)
{
    tile t;
    tile_zero(t, w);
    tile_add_upper(f, t, q, psi_inverse, j0, w);
    EACH (j, w) EACH (r, STRIP_VECTORS) AT(q.a + (j0 + j) * q.ld + r * LANES) = t[j][r];
}

INLINE void strip_directions(fetcher *f, block s, block q, block z, const double *d, const double *psi_inverse,
                             const double *psi, idx j0, int w)
{
    idx m = s.cols;
    tile t;
    if (z.a) {
        tile_zero(t, w);
        tile_add_upper(f, t, z, psi_inverse, j0, w);
    } else {
        EACH (j, w) EACH (r, STRIP_VECTORS) t[j][r] = AT(q.a + (j0 + j) * q.ld + r * LANES);
        if (d) EACH (j, w) EACH (r, STRIP_VECTORS) t[j][r] *= AT(d + r * LANES);
    }
    tick_tile(f);
    EACH (i, w) tile_add(f, t, s.a + (j0 + i) * s.ld, psi + j0 * m + j0 + i, m, 0, i + 1);
    for (idx i = j0 + w; i < m; i++) tile_add(f, t, s.a + i * s.ld, psi + j0 * m + i, m, 0, w);
    EACH (j, w) EACH (r, STRIP_VECTORS) AT(s.a + (j0 + j) * s.ld + r * LANES) = t[j][r];
}

FUNCTION int advance(block x, const double *c, block q, block s, block z, const double *d,
                     const double *psi_inverse, const double *psi)
{
    if (q.cols == 1) return single_advance(x, c, q, s, z, d, *psi_inverse, *psi), 0;
    idx m = q.cols, size = STRIP * m;
    double *room = scratch(4 * size + STRIP + 4 * m);
    if (!room) return -1;
    fetcher f[1] = {make_fetcher(room + 4 * size + STRIP, (z.a ? 4 : 3) * m)};
    for (idx first = 0; first < q.rows; first += STRIP) {
        if (fetch_begin(f, first))
            fetch_next(f, s, first), fetch_next(f, x, first), fetch_next(f, q, first), fetch_next(f, z, first);
        idx rows = MIN(STRIP, q.rows - first);
        block xs = padded(row_range(x, first, rows), STRIP, room);
        block qs = padded(row_range(q, first, rows), STRIP, room + size);
        block ss = padded(row_range(s, first, rows), STRIP, room + 2 * size);
        block zs = z.a ? padded(row_range(z, first, rows), STRIP, room + 3 * size) : z;
        const double *ds = padded(diagonal_rows(d, first, rows), STRIP, room + 4 * size).a;
        for (idx j0 = 0; j0 < x.cols; j0 += TILE) WITH_WIDTH(x.cols - j0, strip_add, f, xs, ss, c, 1, j0)
        for (idx j0 = (m - 1) / TILE * TILE; j0 >= 0; j0 -= TILE)
            WITH_WIDTH(m - j0, strip_normalise, f, qs, psi_inverse, j0)
        for (idx j0 = 0; j0 < m; j0 += TILE)
            WITH_WIDTH(m - j0, strip_directions, f, ss, qs, zs, ds, psi_inverse, psi, j0)
        if (rows < STRIP)
            unpad(row_range(x, first, rows), xs), unpad(row_range(q, first, rows), qs),
                unpad(row_range(s, first, rows), ss);
    }
    free(room);
    return 0;
}
