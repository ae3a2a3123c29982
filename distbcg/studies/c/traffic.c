/* Counts what this rank sends, through MPI's profiling interface. It must be loaded before MPI is. See traffic.py. */
#include <mpi.h>
#include <stdint.h>
#include <stdlib.h>

struct {
    int64_t messages, sent_bytes, collectives, collective_bytes, largest_collective_bytes;
} distbcg_traffic;

static int64_t bytes(int64_t count, MPI_Datatype type)
{
    int size = 0;
    if (count && type != MPI_DATATYPE_NULL) PMPI_Type_size(type, &size);
    return count * size;
}

static int ranks(MPI_Comm comm) { int size; return PMPI_Comm_size(comm, &size), size; }

static int is_root(int root, MPI_Comm comm) { int rank; return PMPI_Comm_rank(comm, &rank), rank == root; }

static void message(int64_t size) { distbcg_traffic.messages++, distbcg_traffic.sent_bytes += size; }

/* Its size is that of this rank's larger buffer. */
static void collective(int64_t size, MPI_Comm comm)
{
    if (ranks(comm) == 1) return;
    distbcg_traffic.collectives++, distbcg_traffic.collective_bytes += size;
    if (size > distbcg_traffic.largest_collective_bytes) distbcg_traffic.largest_collective_bytes = size;
}

/* The persistent sends that exist. */
static struct persistent { MPI_Request request; int64_t size; } *kept;
static int kept_count;

static void keep(MPI_Request request, int64_t size)
{
    struct persistent *more = realloc(kept, (kept_count + 1) * sizeof *kept);
    if (more) kept = more, kept[kept_count++] = (struct persistent){request, size};
}

static struct persistent *find(MPI_Request request)
{
    for (int k = kept_count - 1; k >= 0; k--)
        if (kept[k].request == request) return kept + k;
    return NULL;
}

static void start(int count, MPI_Request *requests)
{
    for (struct persistent *found; count--;)
        if ((found = find(requests[count]))) message(found->size);
}

int MPI_Start(MPI_Request *request) { return start(1, request), PMPI_Start(request); }
int MPI_Startall(int count, MPI_Request *requests) { return start(count, requests), PMPI_Startall(count, requests); }
int MPI_Barrier(MPI_Comm comm) { return collective(0, comm), PMPI_Barrier(comm); }
int MPI_Ibarrier(MPI_Comm comm, MPI_Request *request) { return collective(0, comm), PMPI_Ibarrier(comm, request); }

int MPI_Request_free(MPI_Request *request)
{
    struct persistent *found = find(*request);
    if (found) *found = kept[--kept_count];
    return PMPI_Request_free(request);
}

#define TOTAL(counts, type) ({ int64_t all = 0; for (int r = ranks(c); r--;) all += bytes(counts[r], type); all; })
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define WRAP(name, note, arguments, ...) int MPI_##name(__VA_ARGS__) { return note, PMPI_##name arguments; }
#define TO(N) const void *x, N n, MPI_Datatype t, int to, int tag, MPI_Comm c
#define REDUCTION(N) const void *x, void *y, N n, MPI_Datatype t, MPI_Op op
#define FROM(N) const void *x, N n, MPI_Datatype t
#define FROM_EACH(N, PLACE) const void *x, const N *n, const PLACE *p, MPI_Datatype t
#define INTO(N) void *y, N m, MPI_Datatype u
#define INTO_EACH(N, PLACE) void *y, const N *m, const PLACE *q, MPI_Datatype u

/* For a suffix of the names, and the types of counts and displacements. */
#define WRAP_ALL(_, N, PLACE)                                                                                        \
    WRAP(Send##_, message(bytes(n, t)), (x, n, t, to, tag, c), TO(N))                                                \
    WRAP(Ssend##_, message(bytes(n, t)), (x, n, t, to, tag, c), TO(N))                                               \
    WRAP(Isend##_, message(bytes(n, t)), (x, n, t, to, tag, c, r), TO(N), MPI_Request *r)                            \
    WRAP(Issend##_, message(bytes(n, t)), (x, n, t, to, tag, c, r), TO(N), MPI_Request *r)                           \
    int MPI_Send_init##_(TO(N), MPI_Request *r)                                                                      \
    {                                                                                                                \
        int status = PMPI_Send_init##_(x, n, t, to, tag, c, r);                                                      \
        return keep(*r, bytes(n, t)), status;                                                                        \
    }                                                                                                                \
    WRAP(Bcast##_, collective(bytes(m, u), c), (y, m, u, root, c), INTO(N), int root, MPI_Comm c)                    \
    WRAP(Reduce##_, collective(bytes(n, t), c), (x, y, n, t, op, root, c), REDUCTION(N), int root, MPI_Comm c)       \
    WRAP(Allreduce##_, collective(bytes(n, t), c), (x, y, n, t, op, c), REDUCTION(N), MPI_Comm c)                    \
    WRAP(Iallreduce##_, collective(bytes(n, t), c), (x, y, n, t, op, c, r), REDUCTION(N), MPI_Comm c, MPI_Request *r) \
    WRAP(Scan##_, collective(bytes(n, t), c), (x, y, n, t, op, c), REDUCTION(N), MPI_Comm c)                         \
    WRAP(Exscan##_, collective(bytes(n, t), c), (x, y, n, t, op, c), REDUCTION(N), MPI_Comm c)                       \
    WRAP(Reduce_scatter_block##_, collective(ranks(c) * bytes(n, t), c), (x, y, n, t, op, c), REDUCTION(N), MPI_Comm c) \
    WRAP(Allgather##_, collective(ranks(c) * bytes(m, u), c), (x, n, t, y, m, u, c), FROM(N), INTO(N), MPI_Comm c)   \
    WRAP(Alltoall##_, collective(ranks(c) * bytes(m, u), c), (x, n, t, y, m, u, c), FROM(N), INTO(N), MPI_Comm c)    \
    WRAP(Allgatherv##_, collective(TOTAL(m, u), c), (x, n, t, y, m, q, u, c), FROM(N), INTO_EACH(N, PLACE), MPI_Comm c) \
    WRAP(Alltoallv##_, collective(x == MPI_IN_PLACE ? TOTAL(m, u) : LARGER(TOTAL(n, t), TOTAL(m, u)), c),            \
         (x, n, p, t, y, m, q, u, c), FROM_EACH(N, PLACE), INTO_EACH(N, PLACE), MPI_Comm c)                          \
    WRAP(Gather##_, collective(is_root(root, c) ? ranks(c) * bytes(m, u) : bytes(n, t), c),                          \
         (x, n, t, y, m, u, root, c), FROM(N), INTO(N), int root, MPI_Comm c)                                        \
    WRAP(Gatherv##_, collective(is_root(root, c) ? TOTAL(m, u) : bytes(n, t), c),                                    \
         (x, n, t, y, m, q, u, root, c), FROM(N), INTO_EACH(N, PLACE), int root, MPI_Comm c)                         \
    WRAP(Scatter##_, collective(is_root(root, c) ? ranks(c) * bytes(n, t) : bytes(m, u), c),                         \
         (x, n, t, y, m, u, root, c), FROM(N), INTO(N), int root, MPI_Comm c)                                        \
    WRAP(Scatterv##_, collective(is_root(root, c) ? TOTAL(n, t) : bytes(m, u), c),                                   \
         (x, n, p, t, y, m, u, root, c), FROM_EACH(N, PLACE), INTO(N), int root, MPI_Comm c)

WRAP_ALL(, int, int)
#if MPI_VERSION >= 4
WRAP_ALL(_c, MPI_Count, MPI_Aint)
#endif
