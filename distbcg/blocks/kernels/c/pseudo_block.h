/* An iteration of pseudo-block CG, in three passes: down the finest level, up again, and the
 * new directions with their product. No lane meets another, so the padding may hold anything. */

enum { MOST_HALVES = 2 * PANEL_VECTORS, MOST_LANES = MOST_HALVES * LANES, LINES_AHEAD = 24 };

#define EACH_OF(h, count) _Pragma("GCC unroll 10") for (int h = 0; h < (count); h++)
#define EACH_HALF(h, vectors) EACH_OF (h, 2 * (vectors))
#define EACH_WIDTH(stride, call)                                                                            \
    switch ((stride) / (2 * LANES)) {                                                                       \
    case 1: call(1); break;                                                                                 \
    case 2: call(2); break;                                                                                 \
    case 3: call(3); break;                                                                                 \
    case 4: if (3 * 2 * LANES < MOST_PSEUDO_BLOCK) { call(4); } break;                                       \
    case 5: if (4 * 2 * LANES < MOST_PSEUDO_BLOCK) { call(5); } break;                                       \
    }

INLINE void fill_lanes(vec *to, const double *from, idx count)
{
    memset(to, 0, MOST_LANES * sizeof(double));
    if (count) memcpy(to, from, count * sizeof(double));
}

/* A row of so many vectors, some rows from this one. */
INLINE void fetch_ahead(const void *row, idx rows, idx bytes, int vectors)
{
    _Pragma("GCC unroll 10") for (int done = 0; done < vectors * LANES * 8; done += 64)
        PREFETCH((const char *)row + rows * bytes + done);
}

INLINE void pseudo_block_descend(level l, panels p, pseudo_block_rhs c, int moves, int vectors)
{
    vec unit[2 * PANEL_VECTORS], step[2 * PANEL_VECTORS], sums[2][MOST_HALVES] = {0};
    fill_lanes(unit, c.unit, c.w.cols), fill_lanes(step, c.step, c.t.cols);
    wide *x = p.x;
    for (idx i = 0; i < l.rows; i++) {
        double *w = c.w.a + i * c.w.step, *t = moves ? c.t.a + i * c.t.step : NULL, scale = c.scale[i];
        vec b[2 * PANEL_VECTORS];
        wide sum[PANEL_VECTORS];
        fetch_ahead(w, LINES_AHEAD, c.w.step * 8, 2 * vectors);
        if (moves) fetch_ahead(t, LINES_AHEAD, c.t.step * 8, 2 * vectors);
        fetch_ahead(x + i * vectors, LINES_AHEAD, vectors * sizeof(wide), vectors);
        EACH_HALF (h, vectors) {
            b[h] = AT(w + h * LANES);
            if (moves) AT(w + h * LANES) = b[h] = b[h] * unit[h] - AT(t + h * LANES) * step[h];
            sums[1][h] += b[h] * b[h];
            if (!moves) b[h] *= unit[h];
            b[h] *= scale;
        }
        EACH (v, vectors) sum[v] = to_single(b[2 * v], b[2 * v + 1]);
        forward_row_single(l, i, sum, x, p.coarse, vectors);
        EACH_HALF (h, vectors) b[h] = to_double((float *)(x + i * vectors) + h * LANES), sums[0][h] += b[h] * b[h];
    }
    EACH (k, 2) memcpy(c.sums + k * c.w.cols, sums[k], c.w.cols * sizeof(double));
}

INLINE void pseudo_block_ascend(level l, panels p, int vectors)
{
    for (idx i = l.rows - 1; i >= 0; i--) {
        fetch_ahead((wide *)p.x + i * vectors, -ROWS_AHEAD, vectors * sizeof(wide), vectors);
        backward_row_single(l, i, p.x, p.coarse, vectors);
    }
}

FUNCTION int pseudo_block_sweep(int stage, level l, panels p, pseudo_block_rhs c)
{
    unsigned mode = flush_subnormals();
#define SWEEP(n)                                                                                            \
    if (stage == DESCEND && c.t.a) pseudo_block_descend(l, p, c, 1, n);                                            \
    else if (stage == DESCEND) pseudo_block_descend(l, p, c, 0, n);                                                \
    else pseudo_block_ascend(l, p, n)
    EACH_WIDTH(p.stride, SWEEP)
#undef SWEEP
    restore_mode(mode);
    return 0;
}

/* Rows of A z that share a pattern, from vector `first` on. Each operand is converted once for all of them. */
INLINE void images(accumulator sum[][MOST_HALVES], sparse a, idx i, int run, scaled_panel z, int first, int count)
{
    idx k = a.start[i], stop = a.start[i + 1], length = stop - k;
    EACH (r, run) EACH_OF (h, count) sum[r][h] = ZERO;
    if (run == 1) PREFETCH_NEAR(a.value + k + 256), PREFETCH_NEAR(a.value + k + 264), PREFETCH_NEAR(a.column + k + 256);
    for (const double *ahead = a.value + k + 512; k < stop; k++, ahead += run) {
        idx j = a.column[k];
        if (run > 1 && !first) PREFETCH_NEAR(ahead), PREFETCH_NEAR(a.column + k + 2 * run * length);
        EACH_OF (h, count) {
            vec operand = to_double(z.a + j * z.stride + (first + h) * LANES);
            EACH (r, run) sum[r][h] += (z.scale ? a.value[k + r * length] * z.scale[j] : a.value[k + r * length]) * operand;
        }
    }
}

/* So many vectors of each row of a run fit the registers. */
#define EACH_SLAB(first, count, run, vectors)                                                               \
    _Pragma("GCC unroll 3") for (int first = 0, most = run == 1 ? MOST_HALVES : 4, count;                   \
                                 (count = MIN(most, 2 * (vectors) - first)) > 0; first += most)

INLINE void pseudo_block_run(sparse a, idx i, int run, const float *from, const float *s, block t, vec *sums, int vectors)
{
    idx stride = 2 * vectors * LANES;
    EACH_SLAB (first, count, run, vectors) {
        accumulator sum[MAX_RUN][MOST_HALVES];
        images(sum, a, i, run, (scaled_panel){from, stride}, first, count);
        EACH (r, run) EACH_OF (h, count) {
            AT(t.a + (i + r) * t.step + (first + h) * LANES) = sum[r][h];
            sums[first + h] += sum[r][h] * to_double(s + (i + r) * stride + (first + h) * LANES);
        }
    }
}

/* Rows of t = A s, in double precision from the very numbers that x will move along. */
INLINE void pseudo_block_product(sparse a, idx i, int run, const float *from, const float *s, block t, vec *sums, int vectors)
{
    if (run == MAX_RUN) pseudo_block_run(a, i, MAX_RUN, from, s, t, sums, vectors);
    else for (int r = 0; r < run; r++) pseudo_block_run(a, i + r, 1, from, s, t, sums, vectors);
}

INLINE void update_with(sparse a, const int32_t *rows, idx count, const float *halo, direction_update u, block t, double *result,
                      int vectors)
{
    vec step[2 * PANEL_VECTORS], both[2][2 * PANEL_VECTORS], sums[2 * PANEL_VECTORS] = {0};
    wide fresh[PANEL_VECTORS], keep[PANEL_VECTORS], *s = (wide *)u.s;
    fill_lanes(step, u.step, u.x.cols);
    fill_lanes(both[0], u.fresh, u.z ? t.cols : 0), fill_lanes(both[1], u.keep, u.keep ? t.cols : 0);
    EACH (v, vectors)
        fresh[v] = to_single(both[0][2 * v], both[0][2 * v + 1]), keep[v] = to_single(both[1][2 * v], both[1][2 * v + 1]);
    halo = (const float *)((uintptr_t)halo - t.rows * u.stride * sizeof(float));
    for (idx k = 0; rows && k < count; k++) pseudo_block_run(a, rows[k], 1, halo, u.s, t, sums, vectors);
    for (idx i = 0; !rows && i < count + u.lead; i++) {
        if (u.z && i < count) {
            const wide *z = (const wide *)u.z + i * vectors;
            double *x = u.x.a + i * u.x.step;
            fetch_ahead(z, LINES_AHEAD, u.stride * 4, vectors);
            fetch_ahead(s + i * vectors, LINES_AHEAD, u.stride * 4, vectors);
            if (u.x.cols) fetch_ahead(x, LINES_AHEAD, u.x.step * 8, 2 * vectors);
            EACH_HALF (h, vectors)
                if (h * LANES < u.x.cols) AT(x + h * LANES) += step[h] * to_double((float *)(s + i * vectors) + h * LANES);
            EACH (v, vectors) {
                wide next = z[v] * fresh[v] * u.weight[i];
                if (u.keep) next += s[i * vectors + v] * keep[v];
                s[i * vectors + v] = next;
            }
        }
        idx row = i - u.lead;
        if (row < 0) continue;
        fetch_ahead(t.a + row * t.step, LINES_AHEAD, t.step * 8, 2 * vectors);
        pseudo_block_product(a, row, a.run[row], u.s, u.s, t, sums, vectors);
    }
    for (idx j = 0; j < t.cols; j++) result[j] += ((double *)sums)[j];
}

/* The update of X and s, t = A s and sums += the products of s and t: in the rows that read this rank's entries only,
 * or without an update in the listed ones, from a halo. */
FUNCTION int pseudo_block_update(sparse a, const int32_t *rows, idx count, const float *halo, direction_update u, block t, double *sums)
{
#define UPDATE(n) update_with(a, rows, count, halo, u, t, sums, n)
    EACH_WIDTH(u.stride, UPDATE)
#undef UPDATE
    return 0;
}

/* The products of the panel s with w, and after them those with diag(d) s. */
FUNCTION int pseudo_block_overlaps(const float *s, idx stride, block w, const double *d, double *result)
{
    vec sums[2][2 * PANEL_VECTORS] = {0};
    for (idx i = 0; i < w.rows; i++)
        for (idx h = 0; h * LANES < w.cols; h++) {
            vec direction = to_double(s + i * stride + h * LANES);
            PREFETCH(s + (i + LINES_AHEAD) * stride + h * LANES), PREFETCH(w.a + (i + LINES_AHEAD) * w.step + h * LANES);
            sums[0][h] += direction * AT(w.a + i * w.step + h * LANES), sums[1][h] += direction * direction * d[i];
        }
    EACH (k, 2) memcpy(result + k * w.cols, sums[k], w.cols * sizeof(double));
    return 0;
}

FUNCTION int pseudo_block_move(const float *s, idx stride, block x, const double *by)
{
    vec step[2 * PANEL_VECTORS];
    fill_lanes(step, by, x.cols);
    for (idx i = 0; i < x.rows; i++)
        for (idx h = 0; h * LANES < x.cols; h++) {
            PREFETCH(s + (i + LINES_AHEAD) * stride + h * LANES), PREFETCH(x.a + (i + LINES_AHEAD) * x.step + h * LANES);
            AT(x.a + i * x.step + h * LANES) += step[h] * to_double(s + i * stride + h * LANES);
        }
    return 0;
}

INLINE void run_forms(sparse a, idx i, int run, scaled_panel from, scaled_panel z, const double *d, vec *sums, int vectors)
{
    from.stride = z.stride = 2 * vectors * LANES;
    if (!from.scale) __builtin_unreachable();
    EACH_SLAB (first, count, run, vectors) {
        accumulator sum[MAX_RUN][MOST_HALVES];
        images(sum, a, i, run, from, first, count);
        EACH (r, run) EACH_OF (h, count) {
            vec own = z.scale[i + r] * to_double(z.a + (i + r) * z.stride + (first + h) * LANES);
            sums[first + h] += own * sum[r][h], sums[MOST_HALVES + first + h] += own * d[i + r] * own;
        }
    }
}

INLINE void forms_with(sparse a, idx rows, scaled_panel z, scaled_panel halo, const double *d, double *result, int vectors)
{
    vec sums[2 * MOST_HALVES] = {0};
    halo.a = (const float *)((uintptr_t)halo.a - rows * z.stride * sizeof(float));
    halo.scale = (const double *)((uintptr_t)halo.scale - rows * sizeof(double));
    for (idx i = 0; i < rows;) {
        idx last = a.start[i] < a.start[i + 1] ? a.column[a.start[i + 1] - 1] : i;
        fetch_ahead(z.a + last * z.stride, LINES_AHEAD, z.stride * 4, vectors);
        if (a.run[i] == MAX_RUN) run_forms(a, i, MAX_RUN, z, z, d, sums, vectors), i += MAX_RUN;
        else run_forms(a, i++, 1, last < rows ? z : halo, z, d, sums, vectors);
    }
    EACH (k, 2) memcpy(result + k * z.stride, sums + k * MOST_HALVES, z.stride * sizeof(double));
}

/* The products of z with A z, and after them those with diag(d) z. Neither image is stored. */
FUNCTION int pseudo_block_forms(sparse a, idx rows, scaled_panel z, scaled_panel halo, const double *d, double *result)
{
#define FORMS(n) forms_with(a, rows, z, halo, d, result, n)
    EACH_WIDTH(z.stride, FORMS)
#undef FORMS
    return 0;
}
