/* Searches in the graph of a rank's rows. See _native.pyi and blocks/graph.py.
 * `own` gives, for each column beyond the rows, the row that it stands for, or -1 for one of another rank. */
#include "arguments.h"

typedef struct {
    const int64_t *start;
    const int32_t *column, *own;
    idx rows;
} graph;

static graph get_graph(call *c, PyObject **arrays)
{
    graph g = {get_flat(c, arrays[0], READ, "lq", 8, 1)};
    g.rows = last_length(c) - 1;
    g.column = get_flat(c, arrays[1], READ, "il", 4, c->failed ? 0 : g.start[g.rows]);
    g.own = get_flat(c, arrays[2], READ, "il", 4, 0);
    return g;
}

static inline int32_t neighbour(graph g, idx k) { return g.column[k] < g.rows ? g.column[k] : g.own[g.column[k] - g.rows]; }

/* Union-find. A row's parent never comes after it, so one pass at the end reaches all roots. */
static int join(graph g, const double *value, int32_t *parent)
{
    for (idx i = 0; i < g.rows; i++) {
        int32_t root = parent[i] = i;
        for (idx k = g.start[i], stop = g.start[i + 1]; k < stop; k++) {
            int32_t j = neighbour(g, k);
            if ((uint32_t)j >= i || parent[j] == root || value[k] == 0) continue;
            while (parent[j] != j) j = parent[j] = parent[parent[j]];
            if (j < root) root = parent[i] = parent[root] = j;
            else parent[j] = root;
        }
    }
    for (idx i = 0; i < g.rows; i++) parent[i] = parent[parent[i]];
    return 0;
}

PyObject *find_roots(PyObject *self, PyObject *args)
{
    PyObject *G[3], *Value, *Root;
    if (!PyArg_ParseTuple(args, "(OOO)OO", G, G + 1, G + 2, &Value, &Root)) return NULL;
    BEGIN(c);
    graph g = get_graph(&c, G);
    const double *value = get_doubles(&c, Value, READ, c.failed ? 0 : g.start[g.rows]);
    int32_t *root = get_flat(&c, Root, WRITE, "il", 4, g.rows);
    RUN(c, join(g, value, root));
}

static int search(graph g, idx seed, idx most, int32_t *level, int32_t *order, idx *count)
{
    idx found = 1;
    level[order[0] = seed] = 0;
    for (idx next = 0; next < found && found < most; next++) {
        idx i = order[next];
        for (idx k = g.start[i], stop = g.start[i + 1]; k < stop; k++) {
            int32_t j = neighbour(g, k);
            if (j >= 0 && level[j] == -1) level[order[found++] = j] = level[i] + 1;
        }
    }
    *count = found;
    return 0;
}

PyObject *find_levels(PyObject *self, PyObject *args)
{
    idx seed, most, count = 0;
    PyObject *G[3], *Level, *Order;
    if (!PyArg_ParseTuple(args, "(OOO)nnOO", G, G + 1, G + 2, &seed, &most, &Level, &Order)) return NULL;
    BEGIN(c);
    graph g = get_graph(&c, G);
    int32_t *level = get_flat(&c, Level, WRITE, "il", 4, g.rows), *order = get_flat(&c, Order, WRITE, "il", 4, g.rows);
    require(&c, 0 <= seed && seed < g.rows, "there is no such row");
    COUNT(c, search(g, seed, most, level, order, &count), count);
}
