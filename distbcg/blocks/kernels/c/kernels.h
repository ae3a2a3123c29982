/* What each instruction set provides. reference.py defines the dense passes in NumPy. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__)
#define HAVE_X86 1
#endif

typedef ptrdiff_t idx;

/* Column-major, like the local part of a PETSc dense matrix. Small matrices are row-major. */
typedef struct {
    double *a;
    idx rows, cols, ld;
} block;

/* The product walks the rows in chunks: a multiple of every vector length and of 3 rows a node. */
enum { CHUNK = 96, MAX_RUN = 3 };

/* Sparse rows. run[i] rows from i on share one pattern; 0 leaves row i out of this pass. */
typedef struct {
    const int64_t *start;
    const int32_t *column;
    const double *value;
    const uint8_t *run;
} sparse;

/* Row-major copy of a block: row r is at a + (r & mask) * stride. */
typedef struct {
    double *a;
    idx stride, mask;
} panel;

/* Adjacent groups of columns, and their Gram matrices one after another. */
typedef struct {
    const int64_t *edge;
    idx count;
    double *gram;
} groups;

/* Each returns 0, or -1 when out of memory. */
typedef struct {
    const char *name;
    int lanes;
    int (*gram)(block x, block y, double *g);
    int (*update_gram)(block q, block t, const double *pi, const double *d, const double *phi, double *g,
                       double *norms);
    int (*advance)(block x, const double *c, block q, block s, block z, const double *d,
                   const double *psi_inverse, const double *psi);
    int (*multiply)(sparse a, const int32_t *reach, panel ring, block s, block t, groups g);
    int (*multiply_rows)(sparse a, const int32_t *rows, idx count, panel halo, block s, block t, groups g);
    int (*subtract_product)(sparse a, block x, block halo, block r);
} instruction_set;

extern const instruction_set portable_set, avx2_set, avx512_set;
