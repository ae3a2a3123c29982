/* Every kernel, for the instruction set that the including file has described. */
#include "single.h"
#include "dense.h"
#include "product.h"
#include "diagonals.h"
#include "row_major.h"
#include "columns.h"
#include "extended.h"

#define RARELY(condition) __builtin_expect(condition, 0)

enum { ROWS_AHEAD = 32 }; /* how far a panel is fetched ahead */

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

#define KERNELS                                                                                             \
    LANES, gram, update_gram, advance, multiply, multiply_rows, gather, multiply_diagonals, gram_row_major,   \
        update_row_major, advance_row_major, multiply_row_major, subtract_product, largest, dots, copy, permute,  \
        {&cycle_single, &cycle_double}, pseudo_block_sweep, pseudo_block_update, pseudo_block_overlaps, pseudo_block_move, pseudo_block_forms
