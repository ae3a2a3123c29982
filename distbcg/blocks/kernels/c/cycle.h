/* The sweeps of one multigrid level, on row-major panels. Included once for each precision: REAL names it,
 * and NAMED gives each function a name of its own. The cycle is in preconditioners/multigrid.
 *
 * On the finest level b comes from a block and x goes to one, a chunk at a time, so b is never stored. */

typedef REAL NAMED(wide) __attribute__((vector_size(8 * LANES), aligned(sizeof(REAL)), may_alias));
typedef REAL NAMED(narrow) __attribute__((vector_size(sizeof(REAL) * LANES), aligned(sizeof(REAL)), may_alias));
#define WIDE NAMED(wide)
#define NARROW NAMED(narrow)

INLINE vec NAMED(expand)(const REAL *from) { return sizeof(REAL) == 4 ? to_double((const float *)from) : AT(from); }

/* t += sign * row i of a, times x. With step -1 the entries are read backwards, as the rows are. */
INLINE void NAMED(gather)(WIDE *t, int sign, entries a, idx i, int step, const WIDE *x, int vectors)
{
    /* Rows are short, so each instruction counts: prefetching the entries, or a second sum, costs a tenth. */
    idx from = a.start[i + (step < 0)];
    const REAL *value = (const REAL *)a.value + from;
    const int32_t *column = a.column + from, *stop = a.column + a.start[i + (step > 0)];
    for (; column != stop; column += ENTRY_GROUP * step, value += ENTRY_GROUP * step)
        EACH (e, ENTRY_GROUP) EACH (v, vectors) {
            int k = step > 0 ? e : -1 - e;
            WIDE term = value[k] * x[(idx)column[k] * vectors + v];
            t[v] = sign > 0 ? t[v] + term : t[v] - term;
        }
}

/* to = some rows of the block, times the rows' scale and the columns' units */
SHARED void NAMED(load_chunk)(block_rhs o, idx first, idx rows, REAL *to, idx stride)
{
    idx whole = rows / LANES * LANES;
    for (idx r = 0; o.w.step != 1 && r < rows; r++)
        for (idx j = 0; j < o.w.cols; j += LANES) {
            vec v = AT(o.w.a + (first + r) * o.w.step + j) * o.scale[first + r] * AT(o.unit + j);
            *(NARROW *)(to + r * stride + j) = __builtin_convertvector(v, NARROW);
        }
    for (idx j0 = 0; o.w.step == 1 && j0 < o.w.cols; j0 += LANES) {
        const double *column[LANES];
        vec unit = AT(o.unit + j0);
        EACH (j, LANES) column[j] = o.w.a + MIN(j0 + j, o.w.cols - 1) * o.w.ld + first;
        for (idx r = 0; r < whole; r += LANES) {
            vec v[LANES];
            EACH (j, LANES) v[j] = AT(column[j] + r) * AT(o.scale + first + r);
            if (r % 8 == 0) EACH (j, LANES) PREFETCH(column[j] + r + CHUNK);
            transpose(v);
            EACH (i, LANES) *(NARROW *)(to + (r + i) * stride + j0) = __builtin_convertvector(v[i] * unit, NARROW);
        }
        for (idx r = whole; r < rows; r++)
            EACH (j, LANES) to[r * stride + j0 + j] = column[j][r] * o.scale[first + r] * unit[j];
    }
}

SHARED void NAMED(store_chunk)(block_rhs o, idx first, idx rows, const REAL *from, idx stride)
{
    idx whole = rows / LANES * LANES;
    for (idx r = 0; o.z.step != 1 && r < rows; r++)
        for (idx j = 0; j < o.z.cols; j += LANES) {
            vec v = NAMED(expand)(from + r * stride + j);
            AT(o.z.a + (first + r) * o.z.step + j) = v * AT(o.inverse_unit + j) * o.scale[first + r];
        }
    for (idx j0 = 0; o.z.step == 1 && j0 < o.z.cols; j0 += LANES) {
        double *to = o.z.a + j0 * o.z.ld + first;
        vec unit = AT(o.inverse_unit + j0);
        for (idx r = 0; r < whole; r += LANES) {
            vec v[LANES];
            EACH (i, LANES) v[i] = NAMED(expand)(from + (r + i) * stride + j0) * unit;
            transpose(v);
            EACH (j, LANES) if (j0 + j < o.z.cols) {
                AT(to + j * o.z.ld + r) = v[j] * AT(o.scale + first + r);
                if (r % 8 == 0) PREFETCH(to + j * o.z.ld + r - CHUNK);
                if (r % 8 == 0 && o.gram) PREFETCH(o.w.a + (j0 + j) * o.w.ld + first + r - CHUNK);
            }
        }
        for (idx r = whole; r < rows; r++)
            for (idx j = 0; j < LANES && j0 + j < o.z.cols; j++)
                to[j * o.z.ld + r] = from[r * stride + j0 + j] * unit[j] * o.scale[first + r];
    }
}

/* x += sign * row i of a, transposed, times t */
INLINE void NAMED(scatter)(WIDE *x, int sign, entries a, idx i, const WIDE *t, int vectors)
{
    const REAL *value = (const REAL *)a.value + a.start[i];
    const int32_t *column = a.column + a.start[i], *stop = a.column + a.start[i + 1];
    for (; column != stop; column += ENTRY_GROUP, value += ENTRY_GROUP)
        EACH (e, ENTRY_GROUP) {
            WIDE *to = x + (idx)column[e] * vectors;
            REAL weight = value[e];
            EACH (v, vectors) to[v] = sign > 0 ? to[v] + weight * t[v] : to[v] - weight * t[v];
        }
}

/* Row i of x = (D + L)^-1 b, with b in t, and its part of coarse -= G^T x. D is 1 away from the border. */
INLINE void NAMED(forward_row)(level l, idx i, WIDE *t, WIDE *x, WIDE *coarse, int vectors)
{
    NAMED(gather)(t, -1, l.lower, i, 1, x, vectors);
    if (RARELY(l.is_border[i])) EACH (v, vectors) t[v] *= ((const REAL *)l.inverse)[i];
    EACH (v, vectors) x[i * vectors + v] = t[v];
    NAMED(scatter)(coarse, -1, l.transfer, i, t, vectors);
}

/* Row i of x = (D + U)^-1 ((2D - I - O) x - G coarse). */
INLINE void NAMED(backward_row)(level l, idx i, WIDE *x, const WIDE *coarse, int vectors)
{
    const REAL *inverse = l.inverse, *excess = l.excess;
    WIDE t[PANEL_VECTORS];
    EACH (v, vectors) t[v] = x[i * vectors + v];
    NAMED(gather)(t, -1, l.transfer, i, -1, coarse, vectors);
    NAMED(gather)(t, -1, l.upper, i, -1, x, vectors);
    if (RARELY(l.is_border[i])) EACH (v, vectors) t[v] = (t[v] + x[i * vectors + v] * (2 * excess[i])) * inverse[i];
    EACH (v, vectors) x[i * vectors + v] = t[v];
}

/* coarse += P^T (2D - I - O) x, for one row of the border */
INLINE void NAMED(restrict_border)(level l, idx k, const WIDE *x, WIDE *coarse, int vectors)
{
    const REAL *excess = l.excess, *value = l.upper.value;
    WIDE t[PANEL_VECTORS];
    idx i = l.border[k];
    EACH (v, vectors) t[v] = x[i * vectors + v] * (1 + 2 * excess[i]);
    for (idx e = l.upper.start[i]; e < l.upper.start[i + 1]; e++)
        if (l.upper.column[e] >= l.rows) EACH (v, vectors) t[v] -= value[e] * x[(idx)l.upper.column[e] * vectors + v];
    NAMED(scatter)(coarse, 1, l.interpolation, k, t, vectors);
}

/* x += P coarse, for one row of the border */
INLINE void NAMED(interpolate_border)(level l, idx k, WIDE *x, const WIDE *coarse, int vectors)
{
    WIDE t[PANEL_VECTORS];
    EACH (v, vectors) t[v] = x[l.border[k] * vectors + v];
    NAMED(gather)(t, 1, l.interpolation, k, 1, coarse, vectors);
    EACH (v, vectors) x[l.border[k] * vectors + v] = t[v];
}

INLINE void NAMED(descend)(level l, panels p, block_rhs o, WIDE *chunk, vec *sums, int vectors)
{
    for (idx first = 0; first < l.rows; first += CHUNK) {
        idx stop = MIN(first + CHUNK, l.rows);
        if (o.pi) update_rows(rows_from(o.w, first, stop - first), rows_from(o.z, first, stop - first), o.pi, o.phi, sums);
        if (!p.b) NAMED(load_chunk)(o, first, stop - first, (REAL *)chunk, p.stride);
        const WIDE *b = p.b ? (WIDE *)p.b + first * vectors : chunk;
        for (idx i = first; i < stop; i++, b += vectors) {
            WIDE t[PANEL_VECTORS];
            EACH (v, vectors) t[v] = b[v], PREFETCH_NEAR((WIDE *)p.x + (i + ROWS_AHEAD) * vectors + v);
            fetch_row(o.w, i + CHUNK);
            if (o.pi) fetch_row(o.z, i + CHUNK);
            NAMED(forward_row)(l, i, t, p.x, p.coarse, vectors);
        }
    }
}

INLINE void NAMED(ascend)(level l, panels p, block_rhs o, double *room, vec *sums, int vectors)
{
    for (idx stop = l.rows, first; stop > 0; stop = first) {
        first = (stop - 1) / CHUNK * CHUNK;
        for (idx i = stop - 1; i >= first; i--) {
            EACH (v, vectors) PREFETCH_NEAR((WIDE *)p.x + (i - ROWS_AHEAD) * vectors + v);
            if (o.gram) fetch_row(o.w, i - CHUNK);
            if (!o.pi) fetch_row(o.z, i - CHUNK);
            NAMED(backward_row)(l, i, p.x, p.coarse, vectors);
        }
        if (p.b) continue;
        if (o.pi) o.z.a = (double *)((uintptr_t)room - first * o.z.step * sizeof(double)); /* only for the Gram matrix */
        NAMED(store_chunk)(o, first, stop - first, (REAL *)p.x + first * p.stride, p.stride);
        if (o.gram && o.w.step != 1)
            gram_rows(rows_from(o.w, first, stop - first), rows_from(o.z, first, stop - first), (double *)sums);
        else if (o.gram)
            gram_cached(padded(row_range(o.w, first, stop - first), CHUNK, room),
                        padded(row_range(o.z, first, stop - first), CHUNK, room + CHUNK * o.w.cols), sums);
    }
}

INLINE void NAMED(sweep_with)(int stage, level l, panels p, block_rhs o, WIDE *chunk, double *room, vec *sums, int vectors)
{
    if (stage == DESCEND) NAMED(descend)(l, p, o, chunk, sums, vectors);
    else if (stage == ASCEND) NAMED(ascend)(l, p, o, room, sums, vectors);
    else
        for (idx k = 0; k < l.borders; k++)
            if (stage == RESTRICT_BORDER) NAMED(restrict_border)(l, k, p.x, p.coarse, vectors);
            else NAMED(interpolate_border)(l, k, p.x, p.coarse, vectors);
}

FUNCTION int NAMED(sweep)(int stage, level l, panels p, block_rhs o)
{
    idx m = p.b ? 0 : o.w.cols, chunk_size = CHUNK * PANEL_VECTORS * LANES;
    double *room = scratch(m ? chunk_size + 2 * CHUNK * m + (m + LANES) * (m + LANES) * LANES : 0);
    if (!room) return -1;
    double *padding = room + (m ? chunk_size : 0);
    vec *sums = (vec *)(padding + 2 * CHUNK * m);
    double units[2][2 * PANEL_VECTORS * LANES] = {{0}};
    for (idx j = 0; j < m; j++) units[0][j] = o.unit[j], units[1][j] = 1 / o.unit[j];
    o.unit = units[0], o.inverse_unit = units[1];
    if (o.pi && stage == DESCEND)
        o.pi = widened(o.pi, m, m, 0, padding), o.phi = widened(o.phi, m, m, 0, padding + CHUNK * m);
    if (o.pi && stage == ASCEND) o.z.step = vectors_of(m) * LANES;
    unsigned mode = flush_subnormals();
    switch (p.stride * sizeof(REAL) / sizeof(WIDE)) {
#define WITH(n) case n: NAMED(sweep_with)(stage, l, p, o, (WIDE *)room, padding, sums, n); break;
        WITH(1) WITH(2) WITH(3) WITH(4) WITH(5)
#undef WITH
    }
    restore_mode(mode);
    if (stage == DESCEND && o.pi) memcpy(o.norms, sums, m * sizeof(double));
    if (stage == ASCEND && m && o.gram) {
        memset(o.gram, 0, m * m * sizeof(double));
        if (o.w.step == 1) gram_collect(sums, m, o.gram);
        else collect_rows((double *)sums, m, o.gram);
    }
    free(room);
    return 0;
}

/* sums += the products of b and x */
FUNCTION void NAMED(add_products)(panels p, idx rows, double *sums)
{
    const REAL *b = p.b, *x = p.x;
    for (idx first = 0; first < rows; first += FEW_ROWS)
        for (idx j = 0; j < p.stride; j += LANES) {
            vec total = ZERO;
            for (idx i = first; i < MIN(first + FEW_ROWS, rows); i++) {
                PREFETCH(b + (i + 2 * FEW_ROWS) * p.stride + j), PREFETCH(x + (i + 2 * FEW_ROWS) * p.stride + j);
                total += NAMED(expand)(b + i * p.stride + j) * NAMED(expand)(x + i * p.stride + j);
            }
            AT(sums + j) += total;
        }
}

/* After the way down, this level's part of b^T M^-1 b is x^T (2b - Ax). The sweep's own entries cancel in that,
 * and leave x^T x and this: the excess of the diagonal, and the entries of other ranks. */
FUNCTION void NAMED(add_border)(level l, panels p, double *sums)
{
    const REAL *x = p.x, *excess = l.excess, *value = l.upper.value;
    for (idx k = 0; k < l.borders; k++)
        for (idx j = 0, i = l.border[k]; j < p.stride; j += LANES) {
            vec own = NAMED(expand)(x + i * p.stride + j), rest = 2.0 * excess[i] * own;
            for (idx e = l.upper.start[i]; e < l.upper.start[i + 1]; e++)
                if (l.upper.column[e] >= l.rows) rest -= (double)value[e] * NAMED(expand)(x + l.upper.column[e] * p.stride + j);
            AT(sums + j) += own * rest;
        }
}

/* x = inverse b in double precision */
FUNCTION void NAMED(solve_coarsest)(block inverse, panels p)
{
    const REAL *b = p.b;
    for (idx first = 0; first < inverse.rows; first += TILE_ROWS)
        for (idx j = 0; j < p.stride; j += LANES) {
            const double *row[TILE_ROWS];
            vec t[TILE_ROWS];
            EACH (i, TILE_ROWS) t[i] = ZERO, row[i] = inverse.a + MIN(first + i, inverse.rows - 1) * inverse.cols;
            for (idx k = 0; k < inverse.cols; k++) {
                vec entry = NAMED(expand)(b + k * p.stride + j);
                EACH (i, TILE_ROWS) t[i] += row[i][k] * entry;
            }
            EACH (i, TILE_ROWS) if (first + i < inverse.rows)
                *(NARROW *)((REAL *)p.x + (first + i) * p.stride + j) = __builtin_convertvector(t[i], NARROW);
        }
}

/* The rows of b are added to the listed rows of x. */
FUNCTION void NAMED(add_rows)(panels p, const int64_t *rows, idx count)
{
    idx vectors = p.stride * sizeof(REAL) / sizeof(WIDE);
    for (idx k = 0; k < count; k++)
        for (idx v = 0; v < vectors; v++) ((WIDE *)p.x)[rows[k] * vectors + v] += ((WIDE *)p.b)[k * vectors + v];
}

static const cycle_kernels NAMED(cycle) = {NAMED(sweep), NAMED(add_products), NAMED(add_border), NAMED(solve_coarsest),
                                           NAMED(add_rows)};

#undef WIDE
#undef NARROW
#undef REAL
#undef NAMED
