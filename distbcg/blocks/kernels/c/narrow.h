/* The cycle of cycle.h for panels of one column or two. Their rows are narrower than any vector, so vectors run down
 * the rows of a quad instead. Included once for each REAL and WIDTH. */

typedef REAL NAMED(tall) __attribute__((vector_size(QUAD * WIDTH * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
typedef REAL NAMED(four) __attribute__((vector_size(QUAD * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
typedef double NAMED(exact) __attribute__((vector_size(QUAD * sizeof(double)), aligned(sizeof(double)), may_alias));
#define TALL NAMED(tall)
#define FOUR NAMED(four)
#define EXACT NAMED(exact)
#define FOUR_AT(array, k) (*(const FOUR *)((const REAL *)(array) + (k)))
#define VALUE(a) ((const REAL *)(a).value)

/* A TALL is a quad of a panel. BY_ROW makes one from a number for each row; DOWN repeats row r of one in all its rows,
 * and DOWN_FROM a row in memory. They are macros, as no instruction set may pass such vectors to a function. */
#if WIDTH == 1
typedef REAL NAMED(row);
#define LANE(row, j) (row)
#define BY_ROW(four) (four)
#define DOWN(v, r) ((TALL){(v)[r], (v)[r], (v)[r], (v)[r]})
#define DOWN_FROM(x) DOWN(x, 0)
#else
typedef REAL NAMED(row) __attribute__((vector_size(WIDTH * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
#define LANE(row, j) (row)[j]
#define BY_ROW(four) ({ FOUR given = (four); SHUFFLE(TALL, given, 0, 0, 1, 1, 2, 2, 3, 3); })
#define DOWN(v, r) SHUFFLE(TALL, v, 2 * r, 2 * r + 1, 2 * r, 2 * r + 1, 2 * r, 2 * r + 1, 2 * r, 2 * r + 1)
#define DOWN_FROM(x)                                                                                        \
    ({                                                                                                      \
        union { double as_one __attribute__((vector_size(32))); TALL all; } u;                              \
        double both;                                                                                        \
        memcpy(&both, x, sizeof both);                                                                      \
        if (sizeof(REAL) == 4) u.as_one = (typeof(u.as_one)){both, both, both, both};                       \
        else u.all = SHUFFLE(TALL, *(const ROW *)(x), 0, 1, 0, 1, 0, 1, 0, 1);                              \
        u.all;                                                                                              \
    })
#endif
#define ROW NAMED(row)

/* *t -= the terms of a quad. With step -1 they are read backwards, as the quads are. */
INLINE void NAMED(subtract)(TALL *t, terms a, idx quad, int step, int is_diagonal, const REAL *x)
{
#define TERM(k)                                                                                             \
    ({                                                                                                      \
        const REAL *from = x + (idx)a.index[k] * WIDTH;                                                     \
        TALL operand;                                                                                       \
        if (is_diagonal) operand = *(const TALL *)from;                                                     \
        else operand = DOWN_FROM(from);                                                                     \
        BY_ROW(FOUR_AT(a.value, (k) * QUAD)) * operand;                                                     \
    })
    idx k = step > 0 ? a.start[quad] : a.start[quad + 1] - 1, count = a.start[quad + 1] - a.start[quad];
    TALL other = {0};
    if (count & 1) other += TERM(k), k += step;
    for (count /= 2; count; count--, k += 2 * step) {
        PREFETCH_NEAR(VALUE(a) + (k + step * TERMS_AHEAD) * QUAD);
        *t -= TERM(k), other += TERM(k + step);
    }
    *t -= other;
#undef TERM
}

/* The solve with a quad of a triangle, from its right-hand side in *t. */
INLINE void NAMED(substitute)(TALL *t, level l, quads s, idx quad, int step, int has_border, idx count, REAL *x)
{
    NAMED(subtract)(t, s.diagonals, quad, step, 1, x), NAMED(subtract)(t, s.columns, quad, step, 0, x);
    TALL v = *t;
#define INSIDE(k, r) BY_ROW(FOUR_AT(s.inside, (quad * (QUAD - 1) + k) * QUAD)) * DOWN(v, r)
    if (step > 0) *t = (v + INSIDE(0, 0)) + (INSIDE(1, 1) + INSIDE(2, 2));
    else *t = (v + INSIDE(0, 1)) + (INSIDE(1, 2) + INSIDE(2, 3));
#undef INSIDE
    if (RARELY(has_border)) {
        FOUR inverse = {0};
        memcpy(&inverse, (const REAL *)l.inverse + quad * QUAD, count * sizeof(REAL));
        *t *= BY_ROW(inverse);
    }
    TALL done = *t;
    memcpy(x + quad * QUAD * WIDTH, &done, count * sizeof(ROW));
}

INLINE int NAMED(has_border)(level l, idx quad, idx count)
{
    uint32_t flags = 0;
    memcpy(&flags, l.is_border + quad * QUAD, count);
    return flags != 0;
}

/* So many entries, that far apart, and zeros after them. */
#define READ_EXACT(from, step, count)                                                                       \
    ({                                                                                                      \
        EXACT e = {0};                                                                                      \
        if ((step) == 1 && (count) == QUAD) e = *(const EXACT *)(from);                                    \
        else for (idx r = 0; r < (count); r++) e[r] = (from)[r * (step)];                                   \
        e;                                                                                                  \
    })
#define COLUMN(b, j) ((b).a + first * (b).step + (j) * (b).ld)

/* `sums` has a quad for each row of the coarse level, whose rows are added up at the end. */
INLINE void NAMED(descend)(level l, panels p, block_rhs o, idx quad, idx count, TALL *sums)
{
    idx first = quad * QUAD;
    TALL t = {0};
    if (p.b) memcpy(&t, (const ROW *)p.b + first, count * sizeof(ROW));
    else {
        FOUR b[WIDTH];
        EXACT scale = READ_EXACT(o.scale + first, 1, count);
        EACH (j, WIDTH) b[j] = __builtin_convertvector(READ_EXACT(COLUMN(o.w, j), o.w.step, count) * scale * o.unit[j], FOUR);
        EACH (r, QUAD) EACH (j, WIDTH) t[r * WIDTH + j] = b[j][r];
    }
    NAMED(substitute)(&t, l, l.lower_quads, quad, 1, NAMED(has_border)(l, quad, count), count, p.x);
    terms g = l.transfer_terms;
    for (idx k = g.start[quad], stop = g.start[quad + 1]; k < stop; k++) {
        PREFETCH_NEAR(VALUE(g) + (k + TERMS_AHEAD) * QUAD);
        sums[g.index[k]] += BY_ROW(FOUR_AT(g.value, k * QUAD)) * t;
    }
}

INLINE void NAMED(ascend)(level l, panels p, block_rhs o, idx quad, idx count, EXACT gram[WIDTH][WIDTH])
{
    idx first = quad * QUAD;
    int has_border = NAMED(has_border)(l, quad, count);
    TALL t = {0};
    memcpy(&t, (ROW *)p.x + first, count * sizeof(ROW));
    if (RARELY(has_border)) {
        FOUR excess = {0};
        memcpy(&excess, (const REAL *)l.excess + first, count * sizeof(REAL));
        t *= BY_ROW(1 + 2 * excess);
    }
    NAMED(subtract)(&t, l.transfer_terms, quad, -1, 0, p.coarse);
    NAMED(substitute)(&t, l, l.upper_quads, quad, -1, has_border, count, p.x);
    if (!p.b) EACH (j, WIDTH) {
        FOUR x = {t[j], t[WIDTH + j], t[2 * WIDTH + j], t[3 * WIDTH + j]};
        EXACT z = __builtin_convertvector(x, EXACT) * o.inverse_unit[j] * READ_EXACT(o.scale + first, 1, count);
        if (o.z.step == 1 && count == QUAD) *(EXACT *)COLUMN(o.z, j) = z;
        else for (idx r = 0; r < count; r++) COLUMN(o.z, j)[r * o.z.step] = z[r];
        EACH (k, j + 1) gram[k][j] += READ_EXACT(COLUMN(o.w, k), o.w.step, count) * z;
    }
}

FUNCTION int NAMED(descend_all)(level l, panels p, block_rhs o)
{
    TALL *sums = (TALL *)scratch(p.coarse_rows * sizeof(TALL) / sizeof(double));
    if (!sums) return -1;
    for (idx quad = 0; quad < l.rows / QUAD; quad++) NAMED(descend)(l, p, o, quad, QUAD, sums);
    if (l.rows % QUAD) NAMED(descend)(l, p, o, l.rows / QUAD, l.rows % QUAD, sums);
    for (idx i = 0; i < p.coarse_rows; i++) {
        const ROW *part = (const ROW *)(sums + i);
        ((ROW *)p.coarse)[i] = -(part[0] + part[1]) - (part[2] + part[3]);
    }
    free(sums);
    return 0;
}

FUNCTION void NAMED(ascend_all)(level l, panels p, block_rhs o)
{
    EXACT gram[WIDTH][WIDTH] = {{{0}}};
    double inverse_unit[WIDTH];
    EACH (j, WIDTH) inverse_unit[j] = p.b ? 1 : 1 / o.unit[j];
    o.inverse_unit = inverse_unit;
    if (l.rows % QUAD) NAMED(ascend)(l, p, o, l.rows / QUAD, l.rows % QUAD, gram);
    for (idx quad = l.rows / QUAD - 1; quad >= 0; quad--) NAMED(ascend)(l, p, o, quad, QUAD, gram);
    if (o.gram) EACH (j, WIDTH) EACH (k, WIDTH) {
        EXACT sum = k < j ? gram[k][j] : gram[j][k];
        o.gram[k * WIDTH + j] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    }
}

/* (2D - 2I - O) x, in a row of the border */
INLINE ROW NAMED(border_term)(level l, idx i, const ROW *x)
{
    ROW t = x[i] * (2 * ((const REAL *)l.excess)[i]);
    for (idx e = l.upper.start[i]; e < l.upper.start[i + 1]; e++)
        if (l.upper.column[e] >= l.rows) t -= VALUE(l.upper)[e] * x[l.upper.column[e]];
    return t;
}

INLINE void NAMED(cross_border)(int stage, level l, idx k, ROW *x, ROW *coarse)
{
    entries a = l.interpolation;
    idx i = l.border[k];
    ROW t = x[i];
    if (stage == RESTRICT_BORDER) t += NAMED(border_term)(l, i, x);
    for (idx e = a.start[k]; e < a.start[k + 1]; e++)
        if (stage == RESTRICT_BORDER) coarse[a.column[e]] += VALUE(a)[e] * t;
        else x[i] = t += VALUE(a)[e] * coarse[a.column[e]];
}

FUNCTION int NAMED(sweep)(int stage, level l, panels p, block_rhs o)
{
    int status = 0;
    unsigned mode = flush_subnormals();
    if (stage == DESCEND) status = NAMED(descend_all)(l, p, o);
    else if (stage == ASCEND) NAMED(ascend_all)(l, p, o);
    else for (idx k = 0; k < l.borders; k++) NAMED(cross_border)(stage, l, k, p.x, p.coarse);
    restore_mode(mode);
    return status;
}

FUNCTION void NAMED(add_products)(panels p, idx rows, double *sums)
{
    const REAL *b = p.b, *x = p.x;
    double total[8] = {0};
    idx k = 0;
    for (; k + 8 <= rows * WIDTH; k += 8) EACH (e, 8) total[e] += (double)b[k + e] * x[k + e];
    for (; k < rows * WIDTH; k++) sums[k % WIDTH] += (double)b[k] * x[k];
    EACH (e, 8) sums[e % WIDTH] += total[e];
}

FUNCTION void NAMED(add_border)(level l, panels p, double *sums)
{
    const ROW *x = p.x;
    for (idx k = 0; k < l.borders; k++) {
        ROW t = NAMED(border_term)(l, l.border[k], x);
        EACH (j, WIDTH) sums[j] += (double)LANE(x[l.border[k]], j) * LANE(t, j);
    }
}

/* The inverse is symmetric, so vectors can run along its rows. */
FUNCTION void NAMED(solve_coarsest)(block inverse, panels p)
{
    const REAL *b = p.b;
    for (idx first = 0; first < inverse.rows; first += 4 * LANES) {
        vec t[WIDTH][4] = {{ZERO}};
        idx count = MIN(4 * LANES, inverse.rows - first);
        for (idx k = 0; k < inverse.cols; k++)
            EACH (v, 4) {
                vec entries = fetch(inverse.a + k * inverse.cols + first + v * LANES, 1, count - v * LANES);
                EACH (j, WIDTH) t[j][v] += (double)b[k * WIDTH + j] * entries;
            }
        for (idx i = 0; i < count; i++) EACH (j, WIDTH) ((REAL *)p.x)[(first + i) * WIDTH + j] = t[j][i / LANES][i % LANES];
    }
}

FUNCTION void NAMED(add_rows)(panels p, const int64_t *rows, idx count)
{
    for (idx k = 0; k < count; k++) ((ROW *)p.x)[rows[k]] += ((ROW *)p.b)[k];
}

static const cycle_kernels NAMED(cycle) = {NAMED(sweep), NAMED(add_products), NAMED(add_border), NAMED(solve_coarsest),
                                           NAMED(add_rows)};

#undef LANE
#undef ROW
#undef TALL
#undef FOUR
#undef EXACT
#undef FOUR_AT
#undef BY_ROW
#undef DOWN
#undef DOWN_FROM
#undef READ_EXACT
#undef COLUMN
#undef VALUE
#undef WIDTH
#undef NAMED
