/* A level's rows in quads, for the cycle on narrow panels. See kernels.h and _native.pyi. */
#include "block_rows.h"

typedef struct {
    int64_t *start;
    int32_t *index;
    void *value;
    idx count;
} growing;

/* `side` is -1 for a lower triangle, 1 for an upper one, and 0 for a transfer. */
typedef struct {
    entries a;
    idx rows, columns;
    int side;
    const void *inverse;
    growing to, diagonals;
    void *inside;
} cutting;

ALWAYS double get(const void *array, idx k, idx size) { return size == 4 ? ((const float *)array)[k] : ((const double *)array)[k]; }

ALWAYS void put(void *array, idx k, double value, idx size)
{
    if (size == 4) ((float *)array)[k] = value;
    else ((double *)array)[k] = value;
}

/* Whether each row of a whole quad reads one column further on than the last. */
ALWAYS int is_shifted(entries a, idx first, idx rows)
{
    if (first + QUAD > rows) return 0;
    idx from = a.start[first], length = a.start[first + 1] - from, differs = 0;
    for (int r = 1; r < QUAD; r++) differs |= a.start[first + r + 1] - a.start[first + r] - length;
    for (idx k = from + length; k < from + QUAD * length && !differs; k++) differs = a.column[k] - a.column[k - length] - 1;
    return !differs;
}

/* The columns of (I + n)^-1 - I, for a strict triangle n. Indices count from the row that a sweep takes first. */
ALWAYS void invert_inside(double n[QUAD][QUAD], int head, void *to, idx size)
{
    UNROLLED (j, QUAD - 1) {
        double x[QUAD] = {0};
        UNROLLED (i, QUAD) if (i > j) {
            x[i] = -n[i ^ head][j ^ head];
            UNROLLED (k, i) if (k > j) x[i] -= n[i ^ head][k ^ head] * x[k];
        }
        UNROLLED (i, QUAD) put(to, ((j ^ head) - (head > 0)) * QUAD + (i ^ head), x[i], size);
    }
}

/* `place` has the term of each column, which is this quad's if it is not before the quad's first. */
ALWAYS void cut_quad(cutting *c, idx first, int64_t *place, idx size)
{
    entries a = c->a;
    growing to = c->to;
    idx stop = first + QUAD < c->rows ? first + QUAD : c->rows, begun = to.count, from = a.start[first];
    double inside[QUAD][QUAD] = {{0}};
    int shifted = c->side && is_shifted(a, first, c->rows);
#define IS_DIAGONAL(j) (shifted && (j) + QUAD <= (c->side < 0 ? first : c->rows) && (c->side < 0 || (j) >= stop))
    for (idx k = from, length = a.start[first + 1] - from; shifted && k < from + length; k++) {
        int counts = 0;
        for (int r = 0; r < QUAD; r++) counts |= get(a.value, k + r * length, size) != 0;
        if (!counts || !IS_DIAGONAL(a.column[k])) continue;
        for (int r = 0; r < QUAD; r++) put(c->diagonals.value, c->diagonals.count * QUAD + r, get(a.value, k + r * length, size), size);
        c->diagonals.index[c->diagonals.count++] = a.column[k];
    }
    /* The last row first: then a sweep meets the operand that it has only just written last. */
    for (idx i = stop - 1; i >= first; i--)
        for (idx k = a.start[i], end = a.start[i + 1], r = i - first; k < end; k++) {
            idx j = a.column[k];
            double value = get(a.value, k, size);
            if (!value || IS_DIAGONAL(j - r)) continue;
            if (c->side && j >= first && j < stop) {
                inside[r][j - first] = value * get(c->inverse, j, size);
                continue;
            }
            idx is_new = place[j] < begun, term = is_new ? to.count : place[j];
            memset((char *)to.value + to.count * QUAD * size, 0, QUAD * size);
            place[j] = term, to.index[term] = j, to.count += is_new;
            put(to.value, term * QUAD + r, value, size);
        }
#undef IS_DIAGONAL
    c->to.count = c->to.start[first / QUAD + 1] = to.count;
    if (!c->side) return;
    c->diagonals.start[first / QUAD + 1] = c->diagonals.count;
    char *inverse = (char *)c->inside + first * (QUAD - 1) * size;
    c->side < 0 ? invert_inside(inside, 0, inverse, size) : invert_inside(inside, QUAD - 1, inverse, size);
}

static int cut(cutting *c, idx size)
{
    int64_t *place = malloc((c->columns + 1) * sizeof(int64_t));
    if (!place) return -1;
    memset(place, -1, c->columns * sizeof(int64_t));
    for (idx first = 0; first < c->rows; first += QUAD) size == 4 ? cut_quad(c, first, place, 4) : cut_quad(c, first, place, 8);
    free(place);
    return 0;
}

static growing get_growing(call *c, PyObject **arrays, idx count, idx room, idx size)
{
    growing to = {get_flat(c, arrays[0], WRITE, "lq", 8, count + 1), get_flat(c, arrays[1], WRITE, "il", 4, room)};
    to.value = get_reals(c, arrays[2], WRITE, size, room * QUAD);
    if (!c->failed) to.start[0] = 0;
    return to;
}

PyObject *cut_quads(PyObject *self, PyObject *args)
{
    cutting s = {0};
    PyObject *A[3], *To[3], *Diagonals[3], *Inside, *Inverse;
    if (!PyArg_ParseTuple(args, "(OOO)nn(OOO)|i(OOO)OO", A, A + 1, A + 2, &s.rows, &s.columns, To, To + 1, To + 2, &s.side, Diagonals,
                          Diagonals + 1, Diagonals + 2, &Inside, &Inverse))
        return NULL;
    BEGIN(c);
    require(&c, s.rows >= 0 && s.columns >= 0 && PyTuple_Size(args) == (s.side ? 8 : 4), "the arguments do not fit the side");
    idx size = real_size(&c, A[2]), count = (s.rows + QUAD - 1) / QUAD;
    s.a = get_entries(&c, A, s.rows, size);
    idx room = c.failed ? 0 : s.a.start[s.rows] + 1;
    s.to = get_growing(&c, To, count, room, size);
    if (s.side && !c.failed) {
        s.diagonals = get_growing(&c, Diagonals, count, room / QUAD + 1, size);
        s.inside = get_reals(&c, Inside, WRITE, size, count * QUAD * (QUAD - 1)), s.inverse = get_reals(&c, Inverse, READ, size, s.rows);
    }
    RUN(c, cut(&s, size));
}
