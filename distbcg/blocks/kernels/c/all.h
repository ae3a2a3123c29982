/* Every kernel, for the instruction set that the including file has described. */
#include "single.h"
#include "dense.h"
#include "product.h"
#include "diagonals.h"
#include "row_major.h"
#include "columns.h"
#include "extended.h"

#define RARELY(condition) __builtin_expect(condition, 0)

/* Eight lanes of v as a vector of that type. Without the built-in, GCC moves them one by one. */
#if defined(__clang__) || __GNUC__ >= 12
#define SHUFFLE(type, v, ...) ((type)__builtin_shufflevector(v, v, __VA_ARGS__))
#else
#define SHUFFLE(type, v, a, b, c, d, e, f, g, h) ((type){(v)[a], (v)[b], (v)[c], (v)[d], (v)[e], (v)[f], (v)[g], (v)[h]})
#endif

enum { ROWS_AHEAD = 32, TERMS_AHEAD = 96 }; /* how far a panel and the terms of quads are fetched ahead */

/* One row of a block that is stored by rows. */
INLINE void fetch_row(block b, idx row)
{
    for (idx j = 0; b.step > 1 && j < b.cols; j += 8) PREFETCH(b.a + row * b.step + j);
}

/* A point source decays through the subnormal numbers in a sweep, and x86 takes 100 times as long on those. */
#ifdef HAVE_X86
INLINE unsigned flush_subnormals(void)
{
    unsigned mode = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(mode | 0x8040);
    return mode;
}
INLINE void restore_mode(unsigned mode) { __builtin_ia32_ldmxcsr(mode); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_mode(unsigned mode) {}
#endif

#define REAL float
#define NAMED(name) name##_single
#include "cycle.h"
#define REAL double
#define NAMED(name) name##_double
#include "cycle.h"
#include "pseudo_block.h"

/* A quad is too short to gain from AVX-512, which takes these from AVX2. */
#if LANES <= 4
#define REAL float
#define WIDTH 1
#define NAMED(name) name##_single_1
#include "narrow.h"
#define WIDTH 2
#define NAMED(name) name##_single_2
#include "narrow.h"
#undef REAL
#define REAL double
#define WIDTH 1
#define NAMED(name) name##_double_1
#include "narrow.h"
#define WIDTH 2
#define NAMED(name) name##_double_2
#include "narrow.h"
#undef REAL
#define CYCLES(real) {&cycle_##real, &cycle_##real##_1, &cycle_##real##_2}
#else
#define CYCLES(real) {&cycle_##real}
#endif

#define KERNELS                                                                                             \
    LANES, gram, update_gram, advance, multiply, multiply_rows, gather, multiply_diagonals, gram_row_major,   \
        update_row_major, advance_row_major, multiply_row_major, subtract_product, largest, dots, copy, permute,  \
        {CYCLES(single), CYCLES(double)},                                                                   \
        pseudo_block_sweep, pseudo_block_update, pseudo_block_overlaps, pseudo_block_move, pseudo_block_forms
