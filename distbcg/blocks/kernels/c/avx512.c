#include "kernels.h"
#ifdef HAVE_X86
#include <immintrin.h>

/* Tile sizes that fit 32 registers. */
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#define LANES 8
#define STRIP_VECTORS 4
#define GRAM_COLUMNS 4
#define PRODUCT_VECTORS 6
#define TILE_ROWS 8
#define FMA _mm512_fmadd_pd
#include "vector.h"

INLINE void transpose(vec v[8])
{
    vec a[8], b[8];
    EACH (i, 4) {
        a[i] = _mm512_unpacklo_pd(v[2 * i], v[2 * i + 1]);
        a[i + 4] = _mm512_unpackhi_pd(v[2 * i], v[2 * i + 1]);
    }
    EACH (i, 4) {
        b[i] = _mm512_shuffle_f64x2(a[2 * i], a[2 * i + 1], 0x88);
        b[i + 4] = _mm512_shuffle_f64x2(a[2 * i], a[2 * i + 1], 0xdd);
    }
    EACH (i, 4) {
        v[i] = _mm512_shuffle_f64x2(b[2 * i], b[2 * i + 1], 0x88);
        v[i + 4] = _mm512_shuffle_f64x2(b[2 * i], b[2 * i + 1], 0xdd);
    }
}

INLINE vec to_double(const float *from) { return _mm512_cvtps_pd(_mm256_loadu_ps(from)); }

INLINE wide to_single(vec a, vec b)
{
    __m512d low = _mm512_castpd256_pd512((__m256d)_mm512_cvtpd_ps(a));
    return (wide)_mm512_insertf64x4(low, (__m256d)_mm512_cvtpd_ps(b), 1);
}

#include "all.h"

const instruction_set avx512_set = {"avx512", KERNELS};
#endif
