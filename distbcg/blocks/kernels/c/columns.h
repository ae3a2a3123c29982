/* Passes that treat each column on its own, for the start of a solve and the check at its exit.
 * They take blocks with any strides, and never touch padding. */

typedef int64_t bits __attribute__((vector_size(8 * LANES)));

enum { SPAN = 256 }; /* rows that stay in the cache while their columns take turns */

INLINE vec fetch(const double *from, idx step, idx count)
{
    vec v = ZERO;
    if (step == 1 && count >= LANES) return AT(from);
    if (count >= LANES) EACH (l, LANES) v[l] = from[l * step];
    else for (idx l = 0; l < count; l++) v[l] = from[l * step];
    return v;
}

INLINE vec spread(double value) { return value - ZERO; }

/* Without their signs, doubles order as their bits do, and NaN comes last. */
INLINE vec larger(vec a, vec b)
{
    bits x = (bits)a, y = (bits)b & INT64_MAX, is_larger = y > x;
    return (vec)((y & is_larger) | (x & ~is_larger));
}

INLINE void fold_lane(double *to, double value, int is_sum)
{
    if (is_sum) *to += value;
    else if (!(value <= *to)) *to = value == value ? value : __builtin_inf();
}

/* Whole vectors of columns that lie side by side, from column j on. */
INLINE void fold_vectors(block x, block y, const double *w, const double *unit, double *result, int is_sum, idx j,
                         int vectors)
{
    vec total[4], factor[4];
    EACH (v, vectors) total[v] = ZERO, factor[v] = unit ? AT(unit + j + v * LANES) : spread(1);
    for (idx i = 0; i < x.rows; i++) {
        const double *from = x.a + i * x.step + j, *other = y.a + i * y.step + j, weight = w ? w[i] : 1;
        EACH (v, vectors) {
            PREFETCH((char *)(from + v * LANES) + BYTES_AHEAD), PREFETCH((char *)(other + v * LANES) + BYTES_AHEAD);
            vec a = factor[v] * AT(from + v * LANES) * weight;
            if (!is_sum) total[v] = larger(total[v], a);
            else if (y.a == x.a) total[v] += a * a;
            else total[v] += a * AT(other + v * LANES);
        }
    }
    EACH (v, vectors) EACH (l, LANES) fold_lane(result + j + v * LANES + l, total[v][l], is_sum);
}

/* The whole vectors of a contiguous column, with several totals, as each waits for its last term. Returns their rows. */
INLINE idx fold_down(const double *x, const double *y, const double *w, double unit, idx rows, double *result, int is_sum)
{
    vec total[4] = {ZERO, ZERO, ZERO, ZERO};
    idx i = 0;
    for (; i + 4 * LANES <= rows; i += 4 * LANES)
        EACH (v, 4) {
            vec a = unit * AT(x + i + v * LANES);
            if (w) a *= AT(w + i + v * LANES);
            if (!is_sum) total[v] = larger(total[v], a);
            else if (y == x) total[v] += a * a;
            else total[v] += a * AT(y + i + v * LANES);
        }
    EACH (v, 4) EACH (l, LANES) fold_lane(result, total[v][l], is_sum);
    return i;
}

INLINE void fold(block x, block y, const double *w, const double *unit, double *result, int is_sum)
{
    for (idx j = 0; j < x.cols; j++) result[j] = 0;
    idx done = 0;
    if (x.ld == 1 && y.ld == 1) {
        for (; done + 4 * LANES <= x.cols; done += 4 * LANES) fold_vectors(x, y, w, unit, result, is_sum, done, 4);
        if (done + 2 * LANES <= x.cols) fold_vectors(x, y, w, unit, result, is_sum, done, 2), done += 2 * LANES;
        if (done + LANES <= x.cols) fold_vectors(x, y, w, unit, result, is_sum, done, 1), done += LANES;
    }
    if (done == x.cols) return;
    int across = x.ld == 1 && x.step != 1;
    for (idx first = 0; first < x.rows; first += across ? SPAN / 8 : x.rows) {
        idx stop = across ? MIN(first + SPAN / 8, x.rows) : x.rows;
        if (across) fetch_rows(x, first, stop - first);
        if (across && y.a != x.a && y.ld == 1) fetch_rows(y, first, stop - first);
        for (idx j = done; j < x.cols; j += across ? LANES : 1) {
            vec total = ZERO, factor = !unit ? spread(1) : across ? fetch(unit + j, 1, x.cols - j) : spread(unit[j]);
            idx i = first;
            if (x.step == 1 && y.step == 1) i = fold_down(x.a + j * x.ld, y.a + j * y.ld, w, factor[0], stop, result + j, is_sum);
            for (; i < stop; i += across ? 1 : LANES) {
                idx count = across ? x.cols - j : stop - i;
                vec a = factor * fetch(x.a + i * x.step + j * x.ld, across ? x.ld : x.step, count);
                if (w) a *= across ? spread(w[i]) : fetch(w + i, 1, count);
                if (!is_sum) total = larger(total, a);
                else if (y.a == x.a) total += a * a;
                else total += a * fetch(y.a + i * y.step + j * y.ld, across ? y.ld : y.step, count);
            }
            for (idx l = 0; l < LANES && j + across * l < x.cols; l++) fold_lane(result + j + across * l, total[l], is_sum);
        }
    }
}

/* The largest |w_i x_ij| of each column, or infinity for a NaN. */
FUNCTION int largest(block x, const double *w, double *result) { return fold(x, x, w, NULL, result, 0), 0; }

/* The dot products of w_i x_ij unit_j with y, or with itself if y is x. */
FUNCTION int dots(block x, block y, const double *w, const double *unit, double *result)
{
    return fold(x, y, w, unit, result, 1), 0;
}

/* y_ij = x_ij unit_j */
FUNCTION int copy(block y, block x, const double *unit)
{
    idx rows = x.rows / LANES * LANES, cols = x.cols / LANES * LANES;
    int x_across = x.ld == 1 && x.step != 1, y_across = y.ld == 1 && y.step != 1;
    if (x.step == 1 && y.step == 1) {
        for (idx j = 0; j < x.cols; j++)
            for (idx i = 0; i < rows; i += LANES) AT(y.a + j * y.ld + i) = AT(x.a + j * x.ld + i) * unit[j];
        cols = x.cols;
    } else if ((x_across || x.step == 1) && (y_across || y.step == 1)) {
        idx span = x_across && y_across ? LANES : SPAN, x_next = x_across ? x.step : x.ld, y_next = y_across ? y.step : y.ld;
        for (idx first = 0; first < rows; first += span)
            for (idx j = 0; j < cols; j += LANES)
                for (idx i = first; i < MIN(first + span, rows); i += LANES) {
                    const double *from = x.a + i * x.step + j * x.ld;
                    double *to = y.a + i * y.step + j * y.ld;
                    vec v[LANES];
                    EACH (l, LANES) v[l] = AT(from + l * x_next) * (x_across ? fetch(unit + j, 1, LANES) : spread(unit[j + l]));
                    if (x_across != y_across) transpose(v);
                    EACH (l, LANES) {
                        AT(to + l * y_next) = v[l];
                        PREFETCH(from + l * x_next + SPAN * x.step), PREFETCH(to + l * y_next + SPAN * y.step);
                    }
                }
    } else rows = cols = 0;
    for (idx i = cols == x.cols ? rows : 0; i < x.rows; i++)
        for (idx j = i < rows ? cols : 0; j < x.cols; j++) y.a[i * y.step + j * y.ld] = x.a[i * x.step + j * x.ld] * unit[j];
    return 0;
}

/* Row i of b goes to row place[i] of a, or with `back` comes from there. The columns of a lie side by side. */
INLINE void permute_with(block a, block b, const int64_t *place, int back)
{
    idx rows = b.step == 1 ? b.rows / LANES * LANES : 0, cols = b.cols / LANES * LANES;
    for (idx first = 0; first < rows; first += SPAN)
        for (idx j = 0; j < cols; j += LANES)
            for (idx i = first; i < MIN(first + SPAN, rows); i += LANES) {
                vec v[LANES];
                EACH (l, LANES) {
                    v[l] = back ? AT(a.a + place[i + l] * a.step + j) : AT(b.a + (j + l) * b.ld + i);
                    PREFETCH(b.a + (j + l) * b.ld + i + SPAN);
                    PREFETCH(a.a + place[MIN(i + l + SPAN, rows - 1)] * a.step + j);
                }
                transpose(v);
                EACH (l, LANES) AT(back ? b.a + (j + l) * b.ld + i : a.a + place[i + l] * a.step + j) = v[l];
            }
    for (idx i = cols == b.cols ? rows : 0; i < b.rows; i++) {
        double *there = a.a + place[i] * a.step, *here = b.a + i * b.step;
        idx j = i < rows ? cols : 0;
        for (; b.ld == 1 && j < cols; j += LANES) {
            PREFETCH(a.a + place[MIN(i + LANES, b.rows - 1)] * a.step + j);
            AT(back ? here + j : there + j) = AT(back ? there + j : here + j);
        }
        for (; j < b.cols; j++) *(back ? here + j * b.ld : there + j) = back ? there[j] : here[j * b.ld];
    }
}

FUNCTION int permute(block a, block b, const int64_t *place, int back)
{
    return back ? permute_with(a, b, place, 1) : permute_with(a, b, place, 0), 0;
}
