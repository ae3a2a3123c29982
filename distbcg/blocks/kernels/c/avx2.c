#include "kernels.h"
#ifdef HAVE_X86
#include <immintrin.h>

/* Tile sizes that fit 16 registers. */
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define STRIP_VECTORS 3
#define GRAM_COLUMNS 2
#define PRODUCT_VECTORS 4
#define TILE_ROWS 6
#define FMA _mm256_fmadd_pd
#include "vector.h"

INLINE void transpose(vec v[4])
{
    vec a = _mm256_unpacklo_pd(v[0], v[1]), b = _mm256_unpackhi_pd(v[0], v[1]);
    vec c = _mm256_unpacklo_pd(v[2], v[3]), d = _mm256_unpackhi_pd(v[2], v[3]);
    v[0] = _mm256_permute2f128_pd(a, c, 0x20), v[1] = _mm256_permute2f128_pd(b, d, 0x20);
    v[2] = _mm256_permute2f128_pd(a, c, 0x31), v[3] = _mm256_permute2f128_pd(b, d, 0x31);
}

INLINE vec to_double(const float *from) { return _mm256_cvtps_pd(_mm_loadu_ps(from)); }

INLINE wide to_single(vec a, vec b) { return _mm256_set_m128(_mm256_cvtpd_ps(b), _mm256_cvtpd_ps(a)); }

#include "all.h"

const instruction_set avx2_set = {"avx2", KERNELS};
#endif
