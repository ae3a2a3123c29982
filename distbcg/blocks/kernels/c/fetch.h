/* Prefetching of the next span of rows.
 *
 * A pass reads more columns at once than the hardware can follow, so it walks down them itself, one column
 * after the other, while it computes on the span before. A burst of requests would stall the arithmetic;
 * so inner loops tick, and the requests are spread over as many ticks as the span before took. */

enum {
    PIECE = 16,            /* doubles fetched at a time */
    SPAN_BYTES = 192 << 10 /* two spans must fit the second-level cache */
};

typedef struct {
    const double **columns, **column; /* where each column's span starts, and the one being fetched */
    idx span, offset, pieces, left, credit, ticks, period;
} fetcher;

/* `room` holds a pointer for each of the columns. */
INLINE fetcher make_fetcher(void *room, idx columns)
{
    idx chunks = SPAN_BYTES / (CHUNK * sizeof(double) * (columns + 1));
    return (fetcher){.columns = room, .span = CHUNK * (chunks ? chunks : 1)};
}

INLINE void tick(fetcher *f)
{
    f->ticks++;
    for (f->credit += f->pieces; f->credit >= f->period && f->left; f->credit -= f->period, f->left--) {
        EACH (i, PIECE / 8) PREFETCH(*f->column + f->offset + 8 * i);
        f->offset += PIECE;
        if (f->offset == f->span) f->offset = 0, f->column++;
    }
}

/* A step of a dense tile is too little work to pay for a tick if vectors are short. Then the tile ticks. */
INLINE void tick_step(fetcher *f) { if (LANES > 2) tick(f); }
INLINE void tick_tile(fetcher *f) { if (LANES == 2) tick(f); }

/* At the first row of a span, start an empty list and return true. */
INLINE int fetch_begin(fetcher *f, idx row)
{
    if (row % f->span) return 0;
    *f = (fetcher){.columns = f->columns, .column = f->columns, .span = f->span, .period = f->ticks + 1};
    return 1;
}

/* List the span of b after the one that starts at `row`. */
INLINE void fetch_next(fetcher *f, block b, idx row)
{
    for (idx j = 0; b.a && row + f->span < b.rows && j < b.cols; j++) {
        f->columns[f->pieces * PIECE / f->span] = b.a + j * b.ld + row + f->span;
        f->left = f->pieces += f->span / PIECE;
    }
}
