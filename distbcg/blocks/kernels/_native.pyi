from ..._base.runtime import Array

CHUNK: int
SLICE: int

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
    source: tuple[Array, Array] = ...,
    /,
) -> None:
    """See extended.py."""

def largest(name: str, X: Array, weight: Array | None, result: Array, /) -> None: ...
def dots(
    name: str, X: Array, Y: Array | None, weight: Array | None, unit: Array | None, result: Array, /
) -> None: ...
def copy(name: str, Y: Array, X: Array, unit: Array, /) -> None: ...
def permute(name: str, rows: Array, X: Array, place: Array, back: bool, /) -> None: ...
def scale_entries(
    csr: tuple[Array, Array, Array],
    left: Array,
    right: Array,
    rest: tuple[Array, Array, Array],
    lower: tuple[Array, Array, Array] = ...,
    /,
) -> None:
    """diag(left)·A·diag(right) as `entries`, or its strict triangles.

    Each needs room for all entries and one more in each row.
    """

def lower_product(
    A: tuple[Array, Array, Array],
    P: tuple[Array, Array, Array],
    runs_of_p: Array,
    left: Array,
    own: Array,
    right: Array,
    G: tuple[Array, Array, Array],
    first: int,
    /,
) -> int:
    """(diag(left)·L + diag(own))·P·diag(right) as `entries`, for A's strict lower triangle L.

    Columns of L where `left` is zero are left out. Writes the rows from `first` on while they fit, and
    returns the number of the next.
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
