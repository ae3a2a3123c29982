/* Small dense algebra on row-major matrices whose rows are padded to whole vectors.
 *
 * Sums run in one order and nothing is fused, so every processor gives the same bits. */
#pragma once
#include <math.h>
#include <stddef.h>
#include <string.h>

typedef ptrdiff_t idx;

enum { LANES = 4, SLAB = 6 }; /* a slab of vectors stays in registers */
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED static __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED static
#endif
#define INLINE static inline __attribute__((always_inline))
#define EACH(v, count) _Pragma("GCC unroll 8") for (int v = 0; v < (count); v++)

/* The padding may hold anything: it never reaches an entry. */
typedef struct {
    double *a;
    idx rows, cols, ld;
} matrix;

#define AT(m, i, j) (m).a[(i) * (m).ld + (j)]
#define VEC(m, i, j) (*(vec *)&AT(m, i, j))

/* As NumPy's maximum: a NaN wins. */
INLINE double larger(double a, double b) { return a > b || a != a ? a : b; }

/* Row i of y, in some vectors from column j on, gains sign times the sum of c[k * step] * x[k] for k < count. */
INLINE void add_slab(matrix y, idx i, idx j, double sign, const double *c, idx step, idx count, matrix x, int vectors)
{
    vec sum[SLAB];
    EACH (v, vectors) sum[v] = (vec){0};
    for (idx k = 0; k < count; k++) EACH (v, vectors) sum[v] += c[k * step] * VEC(x, k, j + v * LANES);
    EACH (v, vectors) VEC(y, i, j + v * LANES) += sign * sum[v];
}

INLINE void add_from(matrix y, idx i, idx j, double sign, const double *c, idx step, idx count, matrix x)
{
    switch ((y.ld - j) / LANES) {
    case 1: add_slab(y, i, j, sign, c, step, count, x, 1); break;
    case 2: add_slab(y, i, j, sign, c, step, count, x, 2); break;
    case 3: add_slab(y, i, j, sign, c, step, count, x, 3); break;
    case 4: add_slab(y, i, j, sign, c, step, count, x, 4); break;
    case 5: add_slab(y, i, j, sign, c, step, count, x, 5); break;
    default: add_slab(y, i, j, sign, c, step, count, x, SLAB);
    }
}

/* y += c x, or with `transposed` cᵀx */
VECTORISED void add_product(matrix y, matrix c, int transposed, matrix x)
{
    for (idx j = 0; j < y.ld; j += SLAB * LANES)
        for (idx i = 0; i < y.rows; i++)
            add_from(y, i, j, 1, transposed ? &AT(c, 0, i) : &AT(c, i, 0), transposed ? c.ld : 1, x.rows, x);
}

/* The upper triangle of g becomes R with RᵀR = g, and the rest zero. False unless g is finite and definite. */
VECTORISED int cholesky(matrix g)
{
    for (idx i = 0; i < g.rows; i++) {
        idx first = i / LANES * LANES;
        for (idx j = first; j < g.ld; j += SLAB * LANES) add_from(g, i, j, -1, &AT(g, 0, i), g.ld, i, g);
        if (!(AT(g, i, i) > 0 && AT(g, i, i) < INFINITY)) return 0;
        double root = sqrt(AT(g, i, i));
        for (idx j = first; j < g.ld; j += LANES) VEC(g, i, j) /= root;
        for (idx j = 0; j < i; j++) AT(g, i, j) = 0;
        AT(g, i, i) = root;
    }
    return 1;
}

/* b ← R⁻ᵀb for upper triangular R */
VECTORISED void solve_adjoint(matrix r, matrix b)
{
    for (idx j = 0; j < b.ld; j += SLAB * LANES)
        for (idx i = 0; i < b.rows; i++) {
            add_from(b, i, j, -1, &AT(r, 0, i), r.ld, i, b);
            for (idx k = j; k < b.ld && k < j + SLAB * LANES; k += LANES) VEC(b, i, k) /= AT(r, i, i);
        }
}

/* b ← R⁻¹b */
VECTORISED void solve_upper(matrix r, matrix b)
{
    for (idx i = b.rows - 1; i >= 0; i--) {
        matrix below = {&AT(b, i + 1, 0), b.rows - i - 1, b.cols, b.ld};
        for (idx j = 0; j < b.ld; j += SLAB * LANES) add_from(b, i, j, -1, &AT(r, i, i + 1), 1, below.rows, below);
        for (idx j = 0; j < b.ld; j += LANES) VEC(b, i, j) /= AT(r, i, i);
    }
}

/* The one row of `dots` gains the diagonal of xᵀy. */
VECTORISED void add_column_dots(matrix dots, matrix x, matrix y)
{
    for (idx i = 0; i < x.rows; i++)
        for (idx j = 0; j < x.ld; j += LANES) VEC(dots, 0, j) += VEC(x, i, j) * VEC(y, i, j);
}

/* y += factor * x */
VECTORISED void add(matrix y, double factor, matrix x)
{
    for (idx j = 0; j < y.rows * y.ld; j += LANES) VEC(y, 0, j) += factor * VEC(x, 0, j);
}

INLINE void add_identity(matrix y, double factor)
{
    for (idx i = 0; i < y.rows; i++) AT(y, i, i) += factor;
}

INLINE void keep_symmetric_part(matrix y)
{
    for (idx i = 0; i < y.rows; i++)
        for (idx j = 0; j < i; j++) AT(y, i, j) = AT(y, j, i) = (AT(y, i, j) + AT(y, j, i)) / 2;
}
