/* What can be used of a matrix's arrays: runs of equal rows, diagonals, couplings, changes, and a digest. See _native.pyi. */
#include "arguments.h"

static int runs(const int64_t *start, const int32_t *column, const int32_t *rows, idx count, uint8_t *run)
{
    for (idx i = 0; i < count; i += run[i]) {
        idx row = rows ? rows[i] : i, length = start[row + 1] - start[row];
        for (run[i] = 1; run[i] < MAX_RUN && i + run[i] < count && (i + run[i]) % CHUNK; run[i]++) {
            idx next = row + run[i];
            if ((rows && rows[i + run[i]] != next) || start[next + 1] - start[next] != length ||
                memcmp(column + start[row], column + start[next], length * sizeof *column))
                break;
        }
    }
    return 0;
}

PyObject *find_runs(PyObject *self, PyObject *args)
{
    PyObject *Start, *Column, *Rows, *Run;
    if (!PyArg_ParseTuple(args, "OOOO", &Start, &Column, &Rows, &Run)) return NULL;
    BEGIN(c);
    const int64_t *start = get_flat(&c, Start, READ, "lq", 8, 1);
    idx count = last_length(&c) - 1;
    const int32_t *column = get_flat(&c, Column, READ, "il", 4, c.failed ? 0 : start[count]);
    const int32_t *rows = Rows == Py_None ? NULL : get_flat(&c, Rows, READ, "il", 4, 0);
    if (Rows != Py_None) count = last_length(&c);
    uint8_t *run = get_flat(&c, Run, WRITE, "B", 1, count);
    RUN(c, runs(start, column, rows, count, run));
}

/* With more, unaligned loads cost what packing would. */
enum { MOST_DIAGONALS = 12 };

/* Whether the rows of a slice read this rank's entries, each one column further on than the last. */
static int is_shifted(sparse a, idx rows, idx first)
{
    idx length = a.start[first + 1] - a.start[first], differences = 0;
    const int32_t *column = a.column + a.start[first];
    for (int i = 1; i < SLICE; i++) differences |= a.start[first + i + 1] - a.start[first + i] - length;
    if (differences || !length || length > MOST_DIAGONALS) return 0;
    for (idx k = length; k < SLICE * length; k++) differences |= column[k] - column[k - length] - 1;
    return !differences && column[SLICE * length - 1] < rows;
}

/* Merges the sorted rows of one slice, and writes its diagonals if there is an `offset`. Returns their number:
 * 0 if all rows read the halo or are empty, and -1 if the slice is better off without. */
static idx slice_diagonals(sparse a, idx rows, idx first, int32_t *offset, double *value)
{
    idx next[SLICE], stop[SLICE], entries = 0, count = 0;
    if (first + SLICE > rows) return -1;
    if (is_shifted(a, rows, first)) {
        count = a.start[first + 1] - a.start[first];
        for (idx k = 0; offset && k < count; k++) {
            offset[k] = a.column[a.start[first] + k] - first;
            for (int i = 0; i < SLICE; i++) value[k * SLICE + i] = a.value[a.start[first] + i * count + k];
        }
        return count;
    }
    for (int i = 0; i < SLICE; i++) {
        next[i] = a.start[first + i], stop[i] = a.start[first + i + 1];
        if (next[i] < stop[i] && a.column[next[i]] >= rows) next[i] = stop[i];
        entries += stop[i] - next[i];
    }
    for (idx left = entries; left; count++) {
        idx least = rows; /* the column that the slice's first row would have on the next diagonal */
        for (int i = 0; i < SLICE; i++)
            if (next[i] < stop[i] && a.column[next[i]] - i < least) least = a.column[next[i]] - i;
        if (count == MOST_DIAGONALS || least < 0 || least + SLICE > rows) return -1;
        if (offset) offset[count] = least - first;
        for (int i = 0; i < SLICE; i++) {
            int is_there = next[i] < stop[i] && a.column[next[i]] - i == least;
            if (offset) value[count * SLICE + i] = is_there ? a.value[next[i]] : 0;
            next[i] += is_there, left -= is_there;
        }
    }
    return count;
}

/* The slices that hold a matrix's ends have no diagonals, and a few more may lack them. */
static int count_diagonals(sparse a, idx rows, int64_t *start)
{
    idx slices = (rows + SLICE - 1) / SLICE, spare = 2 * MOST_DIAGONALS + slices / 32;
    if (spare > slices / 4) spare = slices / 4;
    start[0] = 0;
    for (idx k = 0; k < slices; k++) {
        idx count = slice_diagonals(a, rows, k * SLICE, NULL, NULL);
        if (count < 0 && !spare--) return start[slices] = 0;
        start[k + 1] = start[k] + (count < 0 ? 0 : count);
    }
    return 0;
}

static int write_diagonals(sparse a, idx rows, const int64_t *start, int32_t *offset, double *value)
{
    for (idx k = 0; k * SLICE < rows; k++)
        if (start[k] < start[k + 1]) slice_diagonals(a, rows, k * SLICE, offset + start[k], value + start[k] * SLICE);
    return 0;
}

PyObject *find_diagonals(PyObject *self, PyObject *args)
{
    idx rows;
    PyObject *A[3], *Start, *Offset = NULL, *Value = NULL;
    if (!PyArg_ParseTuple(args, "(OOO)nO|OO", A, A + 1, A + 2, &rows, &Start, &Offset, &Value)) return NULL;
    BEGIN(c);
    require(&c, rows >= 0 && !Offset == !Value, "there are no rows, or offsets without values");
    sparse a = get_sparse(&c, A[0], A[1], A[2], rows);
    idx slices = (rows + SLICE - 1) / SLICE;
    int64_t *start = get_flat(&c, Start, WRITE, "lq", 8, slices + 1);
    idx count = c.failed || !Value ? 0 : start[slices];
    int32_t *offset = Value ? get_flat(&c, Offset, WRITE, "il", 4, count) : NULL;
    double *value = Value ? get_doubles(&c, Value, WRITE, count * SLICE) : NULL;
    RUN(c, Value ? write_diagonals(a, rows, start, offset, value) : count_diagonals(a, rows, start));
}

static int read_rows(sparse a, idx rows, const int32_t *own, int64_t *place, double *coupling)
{
    for (idx i = 0; i < rows; i++) {
        double sum = 0;
        int64_t found = -1;
        for (idx k = a.start[i], stop = a.start[i + 1]; k < stop; k++)
            if (a.column[k] == own[i]) found = k;
            else sum += __builtin_fabs(a.value[k]);
        place[i] = found, coupling[i] = sum;
    }
    return 0;
}

PyObject *find_couplings(PyObject *self, PyObject *args)
{
    PyObject *A[3], *Own, *Place, *Coupling;
    if (!PyArg_ParseTuple(args, "(OOO)OOO", A, A + 1, A + 2, &Own, &Place, &Coupling)) return NULL;
    BEGIN(c);
    const int32_t *own = get_flat(&c, Own, READ, "il", 4, 0);
    idx rows = last_length(&c);
    sparse a = get_sparse(&c, A[0], A[1], A[2], rows);
    int64_t *place = get_flat(&c, Place, WRITE, "lq", 8, rows);
    double *coupling = get_doubles(&c, Coupling, WRITE, rows);
    RUN(c, read_rows(a, rows, own, place, coupling));
}

static int sum_changes(const int64_t *start, const double *old, const double *new, idx rows, double share, double *sums, idx *done)
{
    for (idx i = 0; i < rows; *done = ++i) {
        double change = 0, size = 0;
        for (idx k = start[i]; k < start[i + 1]; k++) change += __builtin_fabs(new[k] - old[k]), size += __builtin_fabs(old[k]);
        if (!((sums[i] = change) <= share * size)) break;
    }
    return 0;
}

PyObject *compare_rows(PyObject *self, PyObject *args)
{
    idx done = 0;
    double share;
    PyObject *Start, *Old, *New, *Sums;
    if (!PyArg_ParseTuple(args, "OOOdO", &Start, &Old, &New, &share, &Sums)) return NULL;
    BEGIN(c);
    double *sums = get_doubles(&c, Sums, WRITE, 0);
    idx rows = last_length(&c);
    const int64_t *start = get_flat(&c, Start, READ, "lq", 8, rows + 1);
    idx count = c.failed ? 0 : start[rows];
    double *old = get_doubles(&c, Old, READ, count), *new = get_doubles(&c, New, READ, count);
    COUNT(c, sum_changes(start, old, new, rows, share, sums, &done), done);
}

/* Each step is one to one, in the state and in the word, so a change of one word always shows. */
static inline uint64_t stir(uint64_t state, uint64_t word)
{
    state = (state ^ word) * 0x9E3779B97F4A7C15u;
    return state ^ state >> 29;
}

PyObject *digest(PyObject *self, PyObject *args)
{
    enum { STREAMS = 6 };
    Py_buffer bytes;
    if (!PyArg_ParseTuple(args, "y*", &bytes)) return NULL;
    uint64_t state[STREAMS] = {0}, word[STREAMS], total = bytes.len;
    for (idx done = 0; done < bytes.len; done += sizeof word) {
        const char *from = (const char *)bytes.buf + done;
        if (bytes.len - done < (idx)sizeof word) from = memcpy(memset(word, 0, sizeof word), from, bytes.len - done);
        _Pragma("GCC unroll 6") for (int k = 0; k < STREAMS; k++) {
            uint64_t next;
            memcpy(&next, from + k * sizeof next, sizeof next);
            state[k] = stir(state[k], next << 1 ? next : 0); /* PETSc's TS flips the signs of stored zeros */
        }
    }
    PyBuffer_Release(&bytes);
    for (int k = 0; k < STREAMS; k++) total = stir(total, state[k]);
    return PyLong_FromUnsignedLongLong(total);
}
