/* The product of two matrices of block rows, row by row after Gustavson. See _native.pyi. */
#include "block_rows.h"

typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));

/* sum += a b, for a block a of h by m and a block b of m by w, whose rows lie so far apart */
ALWAYS void add_block(double *restrict sum, const double *restrict a, idx a_step, const double *restrict b, idx b_step, int h,
                      int m, int w)
{
#define COLUMNS(type, lanes)                                                                                  \
    for (; c + lanes <= w; c += lanes)                                                                      \
        UNROLLED (r, h) {                                                                                   \
            type total = *(type *)(sum + r * w + c);                                                        \
            UNROLLED (q, m) total += a[r * a_step + q] * *(const type *)(b + q * b_step + c);               \
            *(type *)(sum + r * w + c) = total;                                                             \
        }
    int c = 0;
    COLUMNS(four, 4) COLUMNS(pair, 2) COLUMNS(double, 1)
#undef COLUMNS
}

/* s += a block times row j of b. A stamp of 0 leaves the list alone. */
ALWAYS void add_row(row_sum *s, int32_t stamp, const double *a, idx a_step, block_rows b, idx j, int h, int m, int w)
{
    const double *value = row_of(b, j, 0, m, w);
    for (idx k = b.start[j], stop = b.start[j + 1], step = (stop - k) * w; k < stop; k++, value += w) {
        int32_t column = b.column[k];
        if (stamp) enlist(s, column, stamp);
        add_block(s->sum + (idx)column * h * w, a, a_step, value, step, h, m, w);
    }
}

/* c = diag(left) a b, from row `done` on while the rows fit. `diagonal` takes the place of that of a. */
typedef struct {
    block_rows a, b, c;
    const double *left, *diagonal;
    int is_lower, is_known;
    idx done;
} product;

ALWAYS void diagonal_block(const product *p, idx i, double *block, int h)
{
    memset(block, 0, h * h * sizeof(double));
    for (idx k = 0; h > 1 && k < length_of(p->a, i); k++)
        for (int r = 0; p->a.column[p->a.start[i] + k] == i && r < h; r++)
            memcpy(block + r * h, row_of(p->a, i, r, h, h) + k * h, (p->is_lower ? r : h) * sizeof(double));
    UNROLLED (r, h) block[r * h + r] = p->diagonal[i * h + r];
}

/* The rows that a restriction reads lie far apart, and each is found through its start. */
enum { AHEAD = 6 };
ALWAYS void fetch_ahead(block_rows b, const int32_t *rows, int size)
{
    idx k = b.start[rows[AHEAD]];
    __builtin_prefetch(b.start + rows[2 * AHEAD]), __builtin_prefetch(b.column + k);
    __builtin_prefetch(b.value + k * size), __builtin_prefetch(b.value + k * size + 8);
}

ALWAYS void multiply_with(product *p, row_sum s, double *block, int is_known, int h, int m, int w)
{
    block_rows a = p->a, b = p->b, c = p->c;
    idx total = a.start[a.rows];
    for (idx i = p->done; i < a.rows; p->done = ++i) {
        int32_t stamp = is_known ? 0 : i + 1;
        if (!is_known && !stamp) __builtin_unreachable();
        idx own = p->diagonal ? i : -1, last = p->is_lower ? i : a.columns, step = length_of(a, i) * m;
        if (p->diagonal) diagonal_block(p, i, block, h), add_row(&s, stamp, block, h, b, i, h, m, w);
        const double *value = row_of(a, i, 0, h, m);
        for (idx k = a.start[i], stop = a.start[i + 1]; k < stop; k++, value += m) {
            if (!p->diagonal && k + 2 * AHEAD < total) fetch_ahead(b, a.column + k, m * w);
            if (a.column[k] < last && a.column[k] != own) add_row(&s, stamp, value, step, b, a.column[k], h, m, w);
        }
        if (!is_known && c.start[i] + s.count > c.room) return;
        if (!is_known) store_pattern(&s, c, i);
        store_row(&s, c, i, p->left, h, w);
    }
}

/* Scalars, and the shapes of elasticity in three dimensions and in two. */
ALWAYS void multiply_any(product *p, row_sum s, double *block)
{
    int h = p->a.height, m = p->a.width, w = p->b.width;
#define SHAPE(H, M, W) if (h == H && m == M && w == W) multiply_with(p, s, block, p->is_known, H, M, W); else
    if (h * m * w == 1 && p->is_known) multiply_with(p, s, block, 1, 1, 1, 1);
    else if (h * m * w == 1) multiply_with(p, s, block, 0, 1, 1, 1);
    else SHAPE(3, 3, 6) SHAPE(6, 3, 6) SHAPE(6, 6, 6) SHAPE(2, 2, 3) SHAPE(3, 2, 3) SHAPE(3, 3, 3)
        multiply_with(p, s, block, p->is_known, h, m, w);
#undef SHAPE
}

#ifdef HAVE_X86
__attribute__((target("avx2,fma"))) static void multiply_avx2(product *p, row_sum s, double *block) { multiply_any(p, s, block); }
#endif

static int multiply(product *p)
{
    row_sum s = new_row_sum(p->c.columns, p->c.height * p->c.width);
    double *block = malloc(p->a.height * p->a.height * sizeof(double));
    int status = s.sum && block ? 0 : -1;
#ifdef HAVE_X86
    if (!status && set_count > 1) multiply_avx2(p, s, block);
    else
#endif
        if (!status) multiply_any(p, s, block);
    free(s.sum), free(block);
    return status;
}

PyObject *multiply_blocks(PyObject *self, PyObject *args)
{
    product p;
    PyObject *A, *B, *C, *Left, *Diagonal;
    if (!PyArg_ParseTuple(args, "OOOOOppn", &A, &B, &C, &Left, &Diagonal, &p.is_lower, &p.is_known, &p.done)) return NULL;
    BEGIN(c);
    p.a = get_block_rows(&c, A, READ), p.b = get_block_rows(&c, B, READ), p.c = get_block_rows(&c, C, WRITE);
    p.left = get_optional(&c, Left, READ, p.a.rows * p.a.height);
    p.diagonal = get_optional(&c, Diagonal, READ, p.a.rows * p.a.height);
    require(&c, p.a.width == p.b.height && p.b.rows >= (p.is_lower ? p.a.rows : p.a.columns), "the factors do not fit");
    require(&c, p.c.rows == p.a.rows && p.c.columns == p.b.columns && p.c.height == p.a.height && p.c.width == p.b.width,
            "the product does not fit its factors");
    require(&c, p.diagonal ? p.a.height == p.a.width && p.a.rows <= p.b.rows : !p.is_lower, "there is no diagonal");
    require(&c, 0 <= p.done && p.done <= p.a.rows, "there is no such row");
    COUNT(c, multiply(&p), p.done);
}
