/* Vectors of LANES doubles, and helpers for blocks. Included once per instruction set. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef float wide __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
/* For sums that stay in registers. With the attributes of vec, GCC copies each one in every step of a loop. */
typedef double accumulator __attribute__((vector_size(8 * LANES)));

/* Tile shapes are passed as constants to inlined functions, so that tiles live in registers. */
#define INLINE static inline __attribute__((always_inline)) TARGET
#define FUNCTION static TARGET
/* For work on a whole chunk that does not depend on those constants. Copies of it would only take long to compile. */
#define SHARED static __attribute__((noinline, noclone)) TARGET
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define AT(pointer) (*(vec *)(pointer))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define ZERO ((vec){0})
/* Into the second-level cache: the first has too few ways for so many columns. */
#define PREFETCH(pointer) __builtin_prefetch(pointer, 0, 2)
/* Into the first, for blocks by rows, which are few streams. */
#define PREFETCH_NEAR(pointer) __builtin_prefetch(pointer, 0, 3)

/* A load that stays in a register. GCC would repeat it in every multiply-add that uses it,
 * where the instruction set lets it. */
INLINE vec reused(const double *pointer)
{
    vec v = AT(pointer);
#if LANES > 2
    __asm__("" : "+v"(v));
#endif
    return v;
}

INLINE double lane_sum(vec v)
{
    double sum = 0;
    EACH (i, LANES) sum += v[i];
    return sum;
}

INLINE block row_range(block b, idx first, idx rows) { return (block){b.a + first, rows, b.cols, b.ld}; }

INLINE block column_range(block b, idx first, idx cols) { return (block){b.a + first * b.ld, b.rows, cols, b.ld}; }

/* Zeroed scratch memory, aligned to a cache line. */
FUNCTION double *scratch(idx count)
{
    void *memory;
    if (posix_memalign(&memory, 64, (count + 1) * sizeof(double))) return NULL;
    return memset(memory, 0, count * sizeof(double));
}

/* The last, incomplete rows of a block go through a zero-padded copy, so that no kernel needs masks. */
FUNCTION block padded(block b, idx rows, double *room)
{
    if (b.rows == rows || !b.a) return b;
    memset(room, 0, rows * b.cols * sizeof(double));
    for (idx j = 0; j < b.cols; j++) memcpy(room + j * rows, b.a + j * b.ld, b.rows * sizeof(double));
    return (block){room, rows, b.cols, rows};
}

FUNCTION void unpad(block b, block copy)
{
    if (copy.a == b.a) return;
    for (idx j = 0; j < b.cols; j++) memcpy(b.a + j * b.ld, copy.a + j * copy.ld, b.rows * sizeof(double));
}

#include "fetch.h"
