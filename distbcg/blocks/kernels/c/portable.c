/* Two lanes, which the compiler maps to SSE, NEON, VSX or scalar code. */
#define LANES 2
#ifdef __x86_64__
/* SSE3, which NumPy's wheels need too, loads a number into both lanes at once. Tile sizes that fit 16 registers. */
#define TARGET __attribute__((target("sse3")))
#define STRIP_VECTORS 2
#define GRAM_COLUMNS 2
#define PRODUCT_VECTORS 4
#define TILE_ROWS 6
#else
/* Tile sizes that fit 32 registers. Four pipelines need 16 independent sums to stay busy. */
#define TARGET
#define STRIP_VECTORS 4
#define GRAM_COLUMNS 4
#define PRODUCT_VECTORS 6
#define TILE_ROWS 8
#endif
#define FMA(a, b, c) ((vec){__builtin_fma((a)[0], (b)[0], (c)[0]), __builtin_fma((a)[1], (b)[1], (c)[1])})
#include "vector.h"

INLINE void transpose(vec v[2])
{
    vec first = {v[0][0], v[1][0]}, second = {v[0][1], v[1][1]};
    v[0] = first, v[1] = second;
}

#ifdef __aarch64__
/* GCC would convert one lane at a time. */
#include <arm_neon.h>

INLINE vec to_double(const float *from) { return vcvt_f64_f32(vld1_f32(from)); }

INLINE wide to_single(vec a, vec b) { return vcvt_high_f32_f64(vcvt_f32_f64(a), b); }
#else
INLINE vec to_double(const float *from) { return (vec){from[0], from[1]}; }

INLINE wide to_single(vec a, vec b) { return (wide){a[0], a[1], b[0], b[1]}; }
#endif

#include "all.h"

const instruction_set portable_set = {"portable", KERNELS};
