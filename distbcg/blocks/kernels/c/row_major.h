/* The dense passes and the product on blocks that are stored by rows. Vectors run across the columns, and
 * may read and write the padding of a row. Every pass is one plain stream for each block. */

enum { BYTES_AHEAD = 3072 };

INLINE idx vectors_of(idx cols) { return (cols + LANES - 1) / LANES; }

INLINE block rows_from(block b, idx first, idx rows) { return (block){b.a + first * b.step, rows, b.cols, 1, b.step}; }

/* The hardware's own prefetching stops at each page, and falls behind a busy core. */
INLINE void fetch_rows(block b, idx first, idx rows)
{
    const char *from = (const char *)(b.a + first * b.step) + BYTES_AHEAD;
    for (idx done = 0; b.cols && done < rows * b.step * 8; done += 64) PREFETCH_NEAR(from + done);
}

/* A small matrix, or its transpose, with rows padded to whole vectors. */
INLINE const double *widened(const double *c, idx rows, idx cols, int transposed, double *room)
{
    for (idx k = 0; k < rows; k++)
        for (idx j = 0; j < cols; j++) room[k * vectors_of(cols) * LANES + j] = transposed ? c[j * rows + k] : c[k * cols + j];
    return room;
}

typedef accumulator row_tile[TILE_ROWS][2];
enum { FULL, UPPER, LOWER };

INLINE void row_tile_span(row_tile t, const double *x, idx step, const double *c, idx width, idx k, idx stop, int h,
                          int from, int to)
{
    for (; k < stop; k++) {
        vec coefficient[2];
        EACH (v, to) if (v >= from) coefficient[v] = reused(c + k * width + v * LANES);
        EACH (i, h) EACH (v, to) if (v >= from) t[i][v] += coefficient[v] * x[i * step + k];
    }
}

/* t += w vectors, from vector v0 on, of h rows of x C */
INLINE void row_tile_add(row_tile t, block x, idx row, const double *c, idx cols, int shape, idx v0, int h, int w)
{
    idx width = vectors_of(cols) * LANES, j0 = v0 * LANES, middle = MIN(j0 + LANES, x.cols);
    const double *from = x.a + row * x.step;
    c += j0;
    if (shape == FULL) row_tile_span(t, from, x.step, c, width, 0, x.cols, h, 0, w);
    if (shape == UPPER) row_tile_span(t, from, x.step, c, width, 0, middle, h, 0, w);
    if (shape == UPPER && w == 2) row_tile_span(t, from, x.step, c, width, middle, MIN(middle + LANES, x.cols), h, 1, 2);
    if (shape == LOWER) row_tile_span(t, from, x.step, c, width, j0, middle, h, 0, 1);
    if (shape == LOWER) row_tile_span(t, from, x.step, c, width, middle, x.cols, h, 0, w);
}

#define CELL(b, i, v) AT((b).a + (row + (i)) * (b).step + (v0 + (v)) * LANES)
#define EACH_CELL EACH (i, h) EACH (v, w)
/* Call f(..., v0, h, w) for each pair of vectors of a row, from the last to the first or the other way. */
#define TILES_DOWN(cols, h, f, ...)                                                                         \
    for (idx v0 = vectors_of(cols); v0 > 0;)                                                                \
        if (v0 % 2) f(__VA_ARGS__, v0 -= 1, h, 1);                                                          \
        else f(__VA_ARGS__, v0 -= 2, h, 2)
#define TILES_UP(cols, h, f, ...)                                                                           \
    for (idx v0 = 0; v0 < vectors_of(cols); v0 += 2)                                                        \
        if (v0 + 1 == vectors_of(cols)) f(__VA_ARGS__, v0, h, 1);                                           \
        else f(__VA_ARGS__, v0, h, 2)

INLINE void rows_add(block y, block x, const double *c, int sign, idx row, idx v0, int h, int w)
{
    row_tile t;
    EACH_CELL t[i][v] = ZERO;
    row_tile_add(t, x, row, c, y.cols, FULL, v0, h, w);
    EACH_CELL CELL(y, i, v) += sign > 0 ? t[i][v] : -t[i][v];
}

/* y = x U + s L, where s may be missing, and y may be x in tiles that go down or s in tiles that go up. */
INLINE void rows_triangles(block y, block x, const double *u, block s, const double *l, idx row, idx v0, int h, int w)
{
    row_tile t;
    EACH_CELL t[i][v] = ZERO;
    row_tile_add(t, x, row, u, y.cols, UPPER, v0, h, w);
    if (l) row_tile_add(t, s, row, l, y.cols, LOWER, v0, h, w);
    EACH_CELL CELL(y, i, v) = t[i][v];
}

INLINE void rows_norms(block q, const double *phi, vec *norms, idx row, idx v0, int h, int w)
{
    row_tile t;
    EACH_CELL t[i][v] = ZERO;
    row_tile_add(t, q, row, phi, q.cols, UPPER, v0, h, w);
    EACH (v, w) {
        vec sum = ZERO;
        EACH (i, h) sum += t[i][v] * t[i][v];
        norms[v0 + v] += sum;
    }
}

INLINE void update_some(block q, block t, const double *pi, const double *phi, vec *norms, idx row, int h)
{
    fetch_rows(q, row, h);
    TILES_UP(q.cols, h, rows_add, q, t, pi, -1, row);
    fetch_rows(t, row, h);
    if (phi) { TILES_UP(q.cols, h, rows_norms, q, phi, norms, row); }
}

/* pi and phi are widened. */
FUNCTION void update_rows(block q, block t, const double *pi, const double *phi, vec *norms)
{
    idx row = 0;
    for (; row + TILE_ROWS <= q.rows; row += TILE_ROWS) update_some(q, t, pi, phi, norms, row, TILE_ROWS);
    for (; row < q.rows; row++) update_some(q, t, pi, phi, norms, row, 1);
}

INLINE int is_diagonal(const double *c, idx m)
{
    for (idx k = 0; k < m * m; k++)
        if (c[k] && k % (m + 1)) return 0;
    return 1;
}

/* `room` is zero, and holds a padded row. */
INLINE void update_each_column(block q, block t, const double *pi, double *room)
{
    for (idx j = 0; j < q.cols; j++) room[j] = pi[j * (q.cols + 1)];
    for (idx i = 0; i < q.rows; i++) {
        fetch_rows(q, i, 1), fetch_rows(t, i, 1);
        for (idx j = 0; j < q.cols; j += LANES) AT(q.a + i * q.step + j) -= AT(t.a + i * t.step + j) * AT(room + j);
    }
}

FUNCTION int update_row_major(block q, block t, const double *pi, const double *phi, double *norms)
{
    idx m = q.cols, size = m * vectors_of(m) * LANES;
    double *room = scratch(2 * size + m + LANES);
    if (!room) return -1;
    if (!phi && is_diagonal(pi, m)) update_each_column(q, t, pi, room);
    else
        update_rows(q, t, widened(pi, m, m, 0, room), phi ? widened(phi, m, m, 0, room + size) : NULL,
                    (vec *)(room + 2 * size));
    if (phi) memcpy(norms, room + 2 * size, m * sizeof(double));
    free(room);
    return 0;
}

/* Some rows of u, in the memory of z. The result numbers them as u does. */
INLINE block expanded(block z, scaled_panel u, idx row, int h)
{
    EACH (i, h)
        for (idx j = 0; j < z.cols; j += LANES) {
            const float *from = u.a + (row + i) * u.stride + j;
            AT(z.a + i * z.step + j) = to_double(from) * u.scale[row + i];
            PREFETCH_NEAR((const char *)from + BYTES_AHEAD / 2);
        }
    z.a = (double *)((uintptr_t)z.a - row * z.step * sizeof(double));
    return z;
}

INLINE void advance_some(block x, const double *c, block q, block s, block z, scaled_panel u, const double *inverse,
                         const double *psi, idx row, int h)
{
    if (u.a) z = expanded(z, u, row, h);
    fetch_rows(x, row, h);
    TILES_UP(x.cols, h, rows_add, x, s, c, 1, row);
    fetch_rows(q, row, h);
    TILES_DOWN(q.cols, h, rows_triangles, q, q, inverse, q, NULL, row);
    if (!u.a) fetch_rows(z, row, h);
    TILES_UP(q.cols, h, rows_triangles, s, z, inverse, s, psi, row);
    fetch_rows(s, row, h);
}

FUNCTION int advance_row_major(block x, const double *c, block q, block s, block z, scaled_panel u, const double *inverse,
                             const double *psi)
{
    idx m = q.cols, size = m * vectors_of(m) * LANES, row = 0;
    double *room = scratch(3 * size);
    if (!room) return -1;
    c = widened(c, m, x.cols, 0, room);
    inverse = widened(inverse, m, m, 0, room + size), psi = widened(psi, m, m, 1, room + 2 * size);
    for (; row + TILE_ROWS <= q.rows; row += TILE_ROWS) advance_some(x, c, q, s, z, u, inverse, psi, row, TILE_ROWS);
    for (; row < q.rows; row++) advance_some(x, c, q, s, z, u, inverse, psi, row, 1);
    free(room);
    return 0;
}

/* --- Gram matrices: sums is square, with padded rows. Only squares on or above the diagonal are needed. --- */

/* Two rows of squares at a time where one has fewer sums than the registers allow. */
enum { GRAM_ROWS = LANES < GRAM_COLUMNS ? 2 * LANES : LANES };

INLINE void gram_squares(block x, block y, double *sums, idx i0, idx j0, int h, int w)
{
    accumulator t[GRAM_ROWS][3];
    idx width = vectors_of(x.cols) * LANES;
    EACH (i, h) EACH (v, w) t[i][v] = AT(sums + (i0 + i) * width + j0 + v * LANES);
    for (idx r = 0; r < x.rows; r++) {
        vec row[3];
        EACH (v, w) row[v] = reused(y.a + r * y.step + j0 + v * LANES);
        EACH (i, h) EACH (v, w) t[i][v] += row[v] * x.a[r * x.step + i0 + i];
    }
    EACH (i, h) EACH (v, w) AT(sums + (i0 + i) * width + j0 + v * LANES) = t[i][v];
}

FUNCTION void gram_rows(block x, block y, double *sums)
{
    idx width = vectors_of(x.cols) * LANES;
    for (idx i0 = 0; i0 < width; i0 += GRAM_ROWS)
        for (idx j0 = i0; j0 < width; j0 += 3 * LANES)
            if (width - i0 < GRAM_ROWS) gram_squares(x, y, sums, i0, j0, LANES, 1);
            else if (width - j0 == LANES) gram_squares(x, y, sums, i0, j0, GRAM_ROWS, 1);
            else if (width - j0 == 2 * LANES) gram_squares(x, y, sums, i0, j0, GRAM_ROWS, 2);
            else gram_squares(x, y, sums, i0, j0, GRAM_ROWS, 3);
}

INLINE idx gram_room(idx m) { return vectors_of(m) * vectors_of(m) * LANES * LANES; }

/* g += the symmetric matrix whose upper triangle is in sums */
FUNCTION void collect_rows(const double *sums, idx m, double *g)
{
    for (idx i = 0; i < m; i++)
        for (idx j = i; j < m; j++) g[j * m + i] = g[i * m + j] += sums[i * vectors_of(m) * LANES + j];
}

enum { FEW_ROWS = 24 }; /* between bursts of prefetching; a multiple of MAX_RUN */

FUNCTION int gram_row_major(block x, block y, double *g)
{
    double *sums = scratch(gram_room(x.cols));
    if (!sums) return -1;
    for (idx first = 0; first < x.rows; first += FEW_ROWS) {
        idx rows = MIN(FEW_ROWS, x.rows - first);
        fetch_rows(x, first, rows), fetch_rows(y, first, rows);
        gram_rows(rows_from(x, first, rows), rows_from(y, first, rows), sums);
    }
    memset(g, 0, x.cols * x.cols * sizeof(double));
    collect_rows(sums, x.cols, g);
    free(sums);
    return 0;
}

/* --- The product. S is a panel as it stands. --- */

/* Rows from first on, up to about stop. Returns where it has ended, as runs stay whole. */
INLINE idx multiply_few(sparse a, const int32_t *rows, idx first, idx stop, panel from, block t, const double *ahead,
                        int vectors)
{
    idx i = first;
    while (i < stop) {
        idx row = rows ? rows[i] : i;
        double *to = t.a + row * t.step;
        int run = a.run[i];
        for (idx k = 0; !rows && k < (run ? run : 1); k++)
            EACH (v, vectors) if (v * LANES % 8 == 0) {
                PREFETCH_NEAR((char *)(to + k * t.step + v * LANES) + BYTES_AHEAD);
                PREFETCH_NEAR(ahead + (row + k) * t.step + v * LANES);
            }
        switch (run) {
        case 1: multiply_run(a, row, from, to, 1, vectors), i += 1; break;
        case 2: multiply_run(a, row, from, to, 2, vectors), i += 2; break;
        case 3: multiply_run(a, row, from, to, 3, vectors), i += 3; break;
        default: EACH (v, vectors) AT(to + v * LANES) = ZERO; i += 1;
        }
    }
    return i;
}

/* T = A S and g += S^T T: in the listed rows from a halo with the stride of S, or else in all the others. */
FUNCTION int multiply_row_major(sparse a, const int32_t *rows, idx count, const int32_t *reach, double *halo, block s,
                              block t, double *g)
{
    double *sums = scratch(gram_room(s.cols));
    if (!sums) return -1;
    double *source = rows ? (double *)((uintptr_t)halo - s.rows * s.step * sizeof(double)) : s.a;
    for (idx first = 0, stop = 0; first < count; first = stop) {
        idx left = vectors_of(s.cols), done = 0, wanted = MIN(first + FEW_ROWS, count);
        const double *ahead = s.a + (rows ? 0 : (reach[first / CHUNK] - first / CHUNK * CHUNK) * s.step);
        for (idx slabs = (left + PRODUCT_VECTORS - 1) / PRODUCT_VECTORS; slabs; slabs--) {
            idx vectors = left / slabs;
            panel from = {source + done, s.step, -1};
            block to = {t.a + done, t.rows, t.cols, 1, t.step};
#define FEW(n) if (vectors == n) stop = multiply_few(a, rows, first, wanted, from, to, ahead + done, n)
            FEW(1); FEW(2); FEW(3); FEW(4);
#if PRODUCT_VECTORS > 4
            FEW(5); FEW(6);
#endif
            left -= vectors, done += vectors * LANES;
        }
        for (idx i = first, next; g && i < stop; i = next) {
            for (next = rows ? i + 1 : stop; next < stop && rows[next] == rows[next - 1] + 1;) next++;
            gram_rows(rows_from(s, rows ? rows[i] : i, next - i), rows_from(t, rows ? rows[i] : i, next - i), sums);
        }
    }
    if (g) collect_rows(sums, s.cols, g);
    free(sums);
    return 0;
}
