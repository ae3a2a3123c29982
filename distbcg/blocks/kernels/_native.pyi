from ..._base.runtime import Array

CHUNK: int

def instruction_sets() -> dict[str, int]:
    """The sets that this processor runs, fastest first, with their doubles per vector."""

def gram(name: str, X: Array, Y: Array, G: Array, /) -> None: ...
def update_gram(
    name: str,
    Q: Array,
    T: Array,
    Pi: Array,
    d: Array | None,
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

def subtract_product(name: str, csr: tuple[Array, Array, Array], X: Array, halo: Array, R: Array, /) -> None:
    """R −= A X in double-double. A row reads either X or, from column len(X) on, the halo."""

def largest(name: str, X: Array, weight: Array | None, result: Array, /) -> None: ...
def dots(
    name: str, X: Array, Y: Array | None, weight: Array | None, unit: Array | None, result: Array, /
) -> None: ...
def copy(name: str, Y: Array, X: Array, unit: Array, /) -> None: ...
def scale_entries(
    csr: tuple[Array, Array, Array],
    part: int,
    left: Array,
    right: Array,
    out: tuple[Array, Array | None, Array | None],
    /,
) -> None:
    """diag(left)·A·diag(right) or a triangle of it, as `entries`; the row starts alone if given no more."""

def sweep(
    name: str,
    stage: int,
    level: tuple,
    stride: int,
    b: Array | None,
    x: Array,
    coarse: Array,
    outside: tuple,
    /,
) -> None:
    """One stage of a multigrid level: see preconditioners/multigrid/sweeps.py."""

def find_runs(start: Array, column: Array, rows: Array | None, run: Array, /) -> None:
    """Set run[i] to the number of rows from i on that share a pattern; the others keep their value."""

def gather(S: Array, rows: Array, panel: Array, /) -> None:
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
