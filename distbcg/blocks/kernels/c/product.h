/* T = A S with the Gram matrices of S and T, in one pass. Vectors run across the columns.
 *
 * S is packed row-major into a ring just ahead of the rows that need it, so for a banded matrix the
 * packed copy never leaves the cache. */

/* Pack rows first to first + CHUNK of s. Padding lanes repeat the last column and are never unpacked. */
INLINE void pack(fetcher *f, block s, idx first, panel ring)
{
    idx rows = MIN(CHUNK, s.rows - first), whole = rows / LANES * LANES;
    for (idx j0 = 0; j0 < s.cols; j0 += LANES) {
        const double *column[LANES];
        EACH (j, LANES) column[j] = s.a + MIN(j0 + j, s.cols - 1) * s.ld + first;
        for (idx r = 0; r < whole; r += LANES) {
            vec v[LANES];
            double *to = ring.a + ((first + r) & ring.mask) * ring.stride + j0;
            EACH (j, LANES) v[j] = AT(column[j] + r);
            transpose(v);
            tick(f);
            EACH (i, LANES) AT(to + i * ring.stride) = v[i];
        }
        for (idx r = whole; r < rows; r++)
            EACH (j, LANES) ring.a[((first + r) & ring.mask) * ring.stride + j0 + j] = column[j][r];
    }
}

/* Write CHUNK packed rows to the columns of t. */
INLINE void unpack(fetcher *f, const double *packed, idx stride, block t)
{
    for (idx j0 = 0; j0 < t.cols; j0 += LANES)
        for (idx r = 0; r < CHUNK; r += LANES) {
            vec v[LANES];
            EACH (i, LANES) v[i] = AT(packed + (r + i) * stride + j0);
            transpose(v);
            tick(f);
            EACH (j, LANES) if (j0 + j < t.cols) AT(t.a + (j0 + j) * t.ld + r) = v[j];
        }
}

/* `run` rows with one pattern, as the unknowns of a mesh node have, share each load from the panel. */
INLINE void multiply_run(sparse a, idx row, panel from, double *to, int run, int vectors)
{
    vec t[MAX_RUN][PRODUCT_VECTORS];
    idx length = a.start[row + 1] - a.start[row];
    const int32_t *column = a.column + a.start[row];
    const double *value = a.value + a.start[row];
    EACH (i, run) EACH (v, vectors) t[i][v] = ZERO;
    if (run == 1) PREFETCH(value + ENTRIES_AHEAD), PREFETCH(column + ENTRIES_AHEAD);
    for (idx k = 0; k < length; k++) {
        const double *x = from.a + (column[k] & from.mask) * from.stride;
        if (run > 1) PREFETCH(value + run * k + ENTRIES_AHEAD), PREFETCH(column + run * k + ENTRIES_AHEAD);
        EACH (v, vectors) {
            vec entry = run > 1 ? reused(x + v * LANES) : AT(x + v * LANES);
            EACH (i, run) t[i][v] += entry * value[i * length + k];
        }
    }
    EACH (i, run) EACH (v, vectors) AT(to + i * from.stride + v * LANES) = t[i][v];
}

INLINE void multiply_slab(fetcher *f, sparse a, const int32_t *rows, idx first, idx count, panel from, double *to,
                          int vectors)
{
    for (idx i = 0; i < count;) {
        tick(f);
        idx row = rows ? rows[first + i] : first + i;
        double *out = to + i * from.stride;
        switch (a.run[first + i]) {
        case 1: multiply_run(a, row, from, out, 1, vectors), i += 1; break;
        case 2: multiply_run(a, row, from, out, 2, vectors), i += 2; break;
        case 3: multiply_run(a, row, from, out, 3, vectors), i += 3; break;
        default: EACH (v, vectors) AT(out + v * LANES) = ZERO; i += 1;
        }
    }
}

/* Packed products of one chunk of rows, in slabs of columns as even as the registers allow. */
INLINE void multiply_chunk(fetcher *f, sparse a, const int32_t *rows, idx first, idx count, panel from, idx cols,
                             double *to)
{
    memset(to + count * from.stride, 0, (CHUNK - count) * from.stride * sizeof(double));
    idx left = (cols + LANES - 1) / LANES;
    for (idx slabs = (left + PRODUCT_VECTORS - 1) / PRODUCT_VECTORS; slabs; slabs--) {
        idx vectors = left / slabs;
#define SLAB(n)                                                                                             \
    if (vectors == n) multiply_slab(f, a, rows, first, count, from, to, n)
        SLAB(1); SLAB(2); SLAB(3); SLAB(4);
#if PRODUCT_VECTORS > 4
        SLAB(5); SLAB(6);
#endif
        left -= vectors, from.a += vectors * LANES, to += vectors * LANES;
    }
}

INLINE idx width(groups g, idx k) { return g.edge[k + 1] - g.edge[k]; }

FUNCTION idx gram_entries(groups g)
{
    idx total = 0;
    for (idx k = 0; k < g.count; k++) total += width(g, k) * width(g, k);
    return total;
}

/* The fetcher comes and goes by value, so that it stays in registers. */
SHARED fetcher gram_groups(fetcher given, block s, block t, groups g, vec *sums)
{
    fetcher f[1] = {given};
    for (idx k = 0; k < g.count; sums += width(g, k) * width(g, k), k++)
        gram_chunk(f, column_range(s, g.edge[k], width(g, k)), column_range(t, g.edge[k], width(g, k)), sums);
    return *f;
}

FUNCTION void collect_groups(groups g, const vec *sums)
{
    for (idx k = 0, done = 0; k < g.count; done += width(g, k) * width(g, k), k++)
        gram_collect(sums + done, width(g, k), g.gram + done);
}

/* Whether these rows are all left to multiply_rows, as most are on a thin part. */
INLINE int all_wait(sparse a, idx first, idx rows)
{
    while (rows && !a.run[first + rows - 1]) rows--;
    return !rows;
}

/* The rows that read this rank's entries only. Chunk c needs the first reach[c] rows of s. */
FUNCTION int multiply(sparse a, const int32_t *reach, panel ring, block s, block t, groups g)
{
    if (s.cols == 1) {
        double dot = single_multiply(a, s, t);
        if (gram_entries(g)) *g.gram += dot;
        return 0;
    }
    idx size = CHUNK * ring.stride, packed = 0;
    double *room = scratch(3 * size + gram_entries(g) * LANES + 2 * s.cols);
    if (!room) return -1;
    vec *sums = (vec *)(room + 3 * size);
    fetcher f[1] = {make_fetcher(sums + gram_entries(g), 2 * s.cols)};
    for (idx first = 0; first < s.rows; first += CHUNK) {
        idx rows = MIN(CHUNK, s.rows - first);
        if (all_wait(a, first, rows)) continue;
        for (; packed < reach[first / CHUNK]; packed += CHUNK) pack(f, s, packed, ring);
        if (fetch_begin(f, first)) fetch_next(f, s, packed - CHUNK), fetch_next(f, t, first);
        multiply_chunk(f, a, NULL, first, rows, ring, s.cols, room);
        block out = padded(row_range(t, first, rows), CHUNK, room + size);
        unpack(f, room, ring.stride, out);
        *f = gram_groups(*f, padded(row_range(s, first, rows), CHUNK, room + 2 * size), out, g, sums);
        unpad(row_range(t, first, rows), out);
    }
    collect_groups(g, sums);
    free(room);
    return 0;
}

/* The listed rows, which rise, and whose column indices point into the halo from s.rows on. */
FUNCTION int multiply_rows(sparse a, const int32_t *rows, idx count, panel halo, block s, block t, groups g)
{
    idx size = CHUNK * halo.stride;
    double *room = scratch(3 * size + gram_entries(g) * LANES);
    if (!room) return -1;
    vec *sums = (vec *)(room + 3 * size);
    fetcher f[1] = {{0}};
    halo.a = (double *)((uintptr_t)halo.a - s.rows * halo.stride * sizeof(double));
    block in = {room + size, CHUNK, s.cols, CHUNK}, out = {room + 2 * size, CHUNK, s.cols, CHUNK};
    for (idx first = 0; first < count; first += CHUNK) {
        idx here = MIN(CHUNK, count - first);
        multiply_chunk(f, a, rows, first, here, halo, s.cols, room);
        if (here == CHUNK && rows[first + CHUNK - 1] == rows[first] + CHUNK - 1) {
            unpack(f, room, halo.stride, row_range(t, rows[first], CHUNK));
            gram_groups(*f, row_range(s, rows[first], CHUNK), row_range(t, rows[first], CHUNK), g, sums);
            continue;
        }
        unpack(f, room, halo.stride, out);
        for (idx j = 0; j < s.cols; j++)
            for (idx i = 0; i < here; i++) {
                in.a[j * CHUNK + i] = s.a[j * s.ld + rows[first + i]];
                t.a[j * t.ld + rows[first + i]] = out.a[j * CHUNK + i];
            }
        gram_groups(*f, in, out, g, sums);
    }
    collect_groups(g, sums);
    free(room);
    return 0;
}

INLINE int are_consecutive(const int64_t *rows)
{
    int i = 1;
    while (i < LANES && rows[i] == rows[0] + i) i++;
    return i == LANES;
}

/* The listed rows of s into the rows of a panel. The list starts anew for each rank that reads them. */
FUNCTION int gather(block s, const int64_t *rows, idx count, panel to)
{
    for (idx i = 0; i < count;)
        if (s.step != 1) memcpy(to.a + i * to.stride, s.a + rows[i] * s.step, s.cols * sizeof(double)), i++;
        else if (i + LANES <= count && are_consecutive(rows + i)) {
            fetcher idle[1] = {{0}};
            pack(idle, row_range(s, rows[i], LANES), 0, (panel){to.a + i * to.stride, to.stride, -1}), i += LANES;
        } else {
            for (idx j = 0; j < s.cols; j++) to.a[i * to.stride + j] = s.a[j * s.ld + rows[i]];
            i++;
        }
    return 0;
}
