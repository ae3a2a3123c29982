/* What each instruction set provides. reference.py defines the dense passes in NumPy. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__)
#define HAVE_X86 1
#endif

typedef ptrdiff_t idx;

/* Entry (i, j) is at a + i * step + j * ld. Unless a kernel says otherwise step is 1, as in the local part of
 * a PETSc dense matrix, and is not read. Small matrices are row-major. */
typedef struct {
    double *a;
    idx rows, cols, ld, step;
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

/* The same rows in slices of SLICE. Diagonal k, from start[slice] on, has SLICE values, and its columns lie offset[k]
 * beyond its rows. A slice without diagonals is read from the sparse rows. */
enum { SLICE = 8 };
typedef struct {
    const int64_t *start;
    const int32_t *offset;
    const double *value;
} diagonals;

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

/* Compressed rows in either precision. Zeros fill each row up to whole groups: with fewer different lengths,
 * fewer branches are mispredicted. */
enum { ENTRY_GROUP = 2 };
typedef struct {
    const int64_t *start;
    const int32_t *column;
    const void *value;
} entries;

/* The same rows in quads, four at a time, for panels too narrow for a vector. A term has a value for each row of its quad.
 * They multiply the operand at its index, or on a diagonal the operands from there on. */
enum { QUAD = 4 };
typedef struct {
    const int64_t *start;
    const int32_t *index;
    const void *value;
} terms;

/* Of a triangle. The part inside a quad is inverted, and stored as QUAD - 1 columns without the unit diagonal. */
typedef struct {
    terms columns, diagonals;
    const void *inside;
} quads;

/* A level of multigrid, with a unit diagonal. The sweeps divide by 1 + excess, that is multiply by inverse.
 * The transfer is the G of prepared.py, and the interpolation has the rows of the border only. */
typedef struct {
    idx rows, borders;
    entries lower, upper, transfer, interpolation;
    const void *inverse, *excess;
    const uint8_t *is_border;
    const int64_t *border;
    quads lower_quads, upper_quads; /* only for narrow panels */
    terms transfer_terms;
} level;

enum { PANEL_VECTORS = 5, MOST_NARROW = 2, MOST_PSEUDO_BLOCK = 48 }; /* the last two in columns */
enum { DESCEND, RESTRICT_BORDER, INTERPOLATE_BORDER, ASCEND, ADD_BORDER, SOLVE_COARSEST, PACK_ROWS, ADD_ROWS, ADD_PRODUCTS };

typedef struct {
    void *b, *x, *coarse;
    idx stride, coarse_rows;
} panels;

/* On the finest level there is no panel b: it is scale * w * unit, and z = scale * x / unit.
 * For blocks by rows, pi makes this a step of DR-BCG: w -= z pi first, and then z is left in x. */
typedef struct {
    block w, z;
    const double *scale, *unit, *inverse_unit;
    double *gram;
    const double *pi, *phi;
    double *norms;
} block_rhs;

/* A block that is still a single-precision panel: row i is scale[i] times that at a + i * stride. */
typedef struct {
    const float *a;
    idx stride;
    const double *scale;
} scaled_panel;

/* Pseudo-block CG: coefficients are vectors, and blocks are stored by rows.
 * In a cycle b = scale * w * unit; or, given t, w = w * unit - t * step comes first and b = scale * w. */
typedef struct {
    block w, t;
    const double *scale, *unit, *step;
    double *sums; /* the squared norms of x and of w, on the way down */
} pseudo_block_rhs;

/* x += s * step, then s = weight * z * fresh + s * keep, unless z is missing. s and z are panels.
 * Without keep, s is only written. */
typedef struct {
    block x;
    float *s;
    const float *z, *weight;
    const double *step, *fresh, *keep;
    idx stride, lead; /* no row of the matrix reads more than lead rows ahead */
} direction_update;

/* With signs, a residual starts from b times those. With unit it is scaled by that, and leaves three sums a column. */
typedef struct {
    block b;
    const double *signs, *unit;
    double *sums;
    diagonals d; /* of the matrix, if they are at hand; one column takes them */
} residual_terms;

/* The steps of a cycle, in one precision. */
typedef struct {
    int (*sweep)(int stage, level l, panels p, block_rhs o);
    void (*add_products)(panels p, idx rows, double *sums);
    void (*add_border)(level l, panels p, double *sums);
    void (*solve_coarsest)(block inverse, panels p);
    void (*add_rows)(panels p, const int64_t *rows, idx count);
} cycle_kernels;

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
    int (*gather)(block s, const int64_t *rows, idx count, panel to);
    int (*multiply_diagonals)(sparse a, diagonals d, const int32_t *reach, block s, block t, groups g);
    int (*gram_row_major)(block x, block y, double *g);
    int (*update_row_major)(block q, block t, const double *pi, const double *phi, double *norms);
    int (*advance_row_major)(block x, const double *c, block q, block s, block z, scaled_panel u, const double *psi_inverse,
                           const double *psi);
    int (*multiply_row_major)(sparse a, const int32_t *rows, idx count, const int32_t *reach, double *halo, block s,
                            block t, double *g);
    int (*subtract_product)(sparse a, block x, block halo, block r, residual_terms t);
    int (*largest)(block x, const double *w, double *result);
    int (*dots)(block x, block y, const double *w, const double *unit, double *result);
    int (*copy)(block y, block x, const double *unit);
    int (*permute)(block a, block b, const int64_t *place, int back);
    const cycle_kernels *cycle[2][1 + MOST_NARROW]; /* single and double: for whole vectors, and for each narrow width */
    int (*pseudo_block_sweep)(int stage, level l, panels p, pseudo_block_rhs c);
    int (*pseudo_block_update)(sparse a, const int32_t *rows, idx count, const float *halo, direction_update u, block t, double *sums);
    int (*pseudo_block_overlaps)(const float *s, idx stride, block w, const double *d, double *result);
    int (*pseudo_block_move)(const float *s, idx stride, block x, const double *step);
    int (*pseudo_block_forms)(sparse a, idx rows, scaled_panel z, scaled_panel halo, const double *d, double *result);
} instruction_set;

extern const instruction_set portable_set, avx2_set, avx512_set;
