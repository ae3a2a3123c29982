from typing import Any

from ..._base.runtime import Array

CHUNK: int
SLICE: int
QUAD: int

def instruction_sets() -> dict[str, int]:
    """The sets that this processor runs, fastest first, with their doubles per vector."""

def gram(name: str, X: Array, Y: Array, G: Array, whole: bool = False, /) -> None: ...
def update_gram(
    name: str,
    Q: Array,
    T: Array,
    Pi: Array,
    d: Array | float | None,
    Phi: Array | None,
    G: Array | None,
    norms: Array,
    /,
) -> None: ...
def advance(
    name: str,
    X: Array,
    C: Array,
    Q: Array,
    S: Array,
    Z: Array | None,
    d: Array | None,
    inverse: Array,
    Psi: Array,
    panel: Array | None = None,
    /,
) -> None:
    """With a single-precision panel, diag(d)·panel stands for Z, whose memory is scratch."""

def multiply_diagonals(
    name: str,
    csr: tuple[Array, Array, Array],
    diagonals: tuple[Array, Array, Array],
    reach: Array,
    S: Array,
    T: Array,
    edges: Array,
    grams: Array,
    /,
) -> None:
    """The same as `multiply` without `rows`, for blocks by columns."""

def find_diagonals(
    csr: tuple[Array, Array, Array], rows: int, start: Array, offset: Array = ..., value: Array = ..., /
) -> None:
    """First, without offsets and values, fills `start`. That ends in 0 if too few slices have diagonals."""

def subtract_product(
    name: str,
    csr: tuple[Array, Array, Array],
    run: Array | None,
    X: Array,
    halo: Array,
    R: Array,
    unit: Array | None = None,
    sums: Array | None = None,
    source: tuple[Array | None, Array | None] = ...,
    diagonals: tuple[Array, Array, Array] = ...,
    /,
) -> None:
    """See extended.py. For one column, the `diagonals` of A change only the speed."""

def largest(name: str, X: Array, weight: Array | None, result: Array, /) -> None: ...
def dots(
    name: str, X: Array, Y: Array | None, weight: Array | None, unit: Array | None, result: Array, /
) -> None: ...
def copy(name: str, Y: Array, X: Array, unit: Array, /) -> None: ...
def permute(name: str, rows: Array, X: Array, place: Array, back: bool, /) -> None: ...
def find_couplings(csr: tuple[Array, Array, Array], own: Array, places: Array, couplings: Array, /) -> None:
    """Where each row has the column `own`, or −1; and the sum of the magnitudes of its other entries."""

def find_roots(graph: tuple[Array, Array, Array], value: Array, root: Array, /) -> None:
    """See `Graph.roots`."""

def find_levels(
    graph: tuple[Array, Array, Array], seed: int, most: int, level: Array, order: Array, /
) -> int:
    """See `Graph.search`. Returns how many rows it has put in `order`."""

def compare_rows(start: Array, old: Array, new: Array, share: float, sums: Array, /) -> int:
    """See `row_changes`. Returns the first row that has changed by more than its share, or their count."""

def digest(data: Any, /) -> int:
    """64 bits for the bytes of a contiguous array, without the sign of a zero."""

# The set-up of multigrid. A tuple is a `BlockRows`, and one that is written must have the room.

def multiply_blocks(
    A: tuple,
    B: tuple,
    C: tuple,
    left: Array | None,
    diagonal: Array | None,
    is_lower: bool,
    is_known: bool,
    first: int,
    /,
) -> int:
    """See `block_rows.product`. Writes C from row `first` on while it fits, and returns the next row."""

def add_blocks(A: tuple, B: tuple, total: tuple, /) -> None: ...
def transpose_blocks(A: tuple, transpose: tuple, /) -> None: ...
def block_diagonal(A: tuple, diagonal: Array, /) -> None: ...
def block_times(A: tuple, x: Array, y: Array, /) -> None: ...
def lump_mass(P: tuple, mass: Array, coarse: Array, /) -> None:
    """coarse = |P|ᵀ·diag(mass)·|P|·1"""

def find_blocks(scalars: tuple, blocks: tuple, /) -> int:
    """Writes the pattern of the blocks as long as they are whole, and returns the count of those rows."""

def strongest_links(graph: tuple, dominance: float, strongest: Array, /) -> None:
    """The largest −a_ij of each row, or 0 if its diagonal is `dominance` times the rest."""

def block_norms(A: tuple, scale: Array, norms: Array, /) -> None:
    """The Frobenius norms of the blocks of diag(scale)·A·diag(scale), negative off the diagonal."""

def aggregate(graph: tuple, limit: Array, aggregates: Array, /) -> int:
    """Returns their count. A node whose limit is infinite gets −1."""

def smooth_aggregates(
    A: tuple, limit: Array, aggregates: Array, damping: float, most: int, P: tuple, /
) -> None:
    """A row of P keeps the `most` largest entries."""

def factor_aggregates(members: tuple, Q: Array, height: int, width: int, R: Array, /) -> None:
    """QR factors of each aggregate's rows of Q, in its place. A node has `height` rows."""

def split_scaled(A: tuple, scale: Array, lower: tuple, upper: tuple, /) -> None:
    """The strict triangles of diag(scale)·A·diag(scale), as the `entries` of kernels.h."""

def combine_scaled(
    A: tuple, left: Array, right: Array, entries: tuple, more: tuple[Array, tuple] = ..., /
) -> None:
    """diag(left)·(A + diag(weight)·P)·diag(right), with `more` = weight, P.

    Each row of A must begin with the pattern of that of P.
    """

def cut_quads(
    entries: tuple,
    rows: int,
    columns: int,
    terms: tuple,
    side: int = 0,
    diagonals: tuple = ...,
    inside: Array = ...,
    inverse: Array = ...,
    /,
) -> None:
    """The `terms` of a transfer, or with `side` −1 or 1 the `quads` of a lower or an upper triangle.

    `inverse` is that of the sweep's diagonal.
    """

def sweep(name: str, stride: int, itemsize: int, steps: tuple, b: tuple, /) -> None:
    """Steps of a cycle: see preconditioners/multigrid/compiled.py."""

def pseudo_block_sweep(name: str, stride: int, itemsize: int, steps: tuple, b: tuple, /) -> None:
    """The same for pseudo-block CG."""

def pseudo_block_update(
    name: str,
    csr: tuple[Array, Array, Array],
    run: Array,
    rows: Array | None,
    halo: Array | None,
    stride: int,
    S: Array,
    T: Array,
    dots: Array,
    update: tuple[Array | None, ...] = ...,
    lead: int = 0,
    /,
) -> None:
    """T = A S and dots += diag(SᵀT): the listed rows from a halo, or else those that do not read it.

    With update = X, step, Z, weight, fresh, keep, this comes first: X += S·step, S ← weight·Z·fresh + S·keep.
    """

def pseudo_block_move(name: str, stride: int, S: Array, X: Array, step: Array, /) -> None:
    """X += S·diag(step), for a single-precision panel S."""

def pseudo_block_forms(
    name: str,
    csr: tuple[Array, Array, Array],
    run: Array,
    stride: int,
    own: tuple[Array, Array],
    halo: tuple[Array, Array],
    d: Array,
    result: Array,
    /,
) -> None:
    """The diagonals of ZᵀAZ and Zᵀdiag(d)Z. Z and its halo are single-precision panels with row scales."""

def pseudo_block_overlaps(name: str, stride: int, S: Array, W: Array, d: Array, result: Array, /) -> None:
    """The diagonals of SᵀW and of Sᵀdiag(d)S, for a single-precision panel S."""

def find_runs(start: Array, column: Array, rows: Array | None, run: Array, /) -> None:
    """Set run[i] to the number of rows from i on that share a pattern; the others keep their value."""

def gather(name: str, rows: Array, panel: Array, S: Array, /) -> None:
    """Copy the listed rows of S to the row-major panel."""

def multiply(
    name: str,
    csr: tuple[Array, Array, Array],
    run: Array,
    rows: Array | None,
    reach: Array | None,
    panel: Array,
    mask: int,
    S: Array,
    T: Array,
    edges: Array,
    gram: Array,
    /,
) -> None:
    """T = A S, and add each group's SᵀT to gram: the listed rows from a halo, or all through a ring."""
