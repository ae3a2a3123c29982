"""The block V-cycle: against its NumPy oracle and dense eigenvalues, in solves, and as a host's PC."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp
from exact import Exact
from harsh import FAMILIES, conduction, nodes
from mocks import HOST, shell
from numpy.testing import assert_allclose
from support import COMPLEX, WORLD, PETSc, distribute, gather, gather_sparse, rows_of, run
from truth import Truth, assert_bounded, assert_solved, laplacian, matrix, random_block, solve, with_phases

import distbcg
from distbcg._base.dense import create_dense, local_rows
from distbcg.analysis.analyze import Scope, analyze
from distbcg.blocks import kernels
from distbcg.blocks.block import Block, RowMajorStorage
from distbcg.blocks.halo import Exchange
from distbcg.blocks.profile import Profile
from distbcg.preconditioners.multigrid import agglomeration
from distbcg.preconditioners.multigrid.cycle import precision_option
from distbcg.preconditioners.multigrid.petsc_hierarchy import boomeramg_options
from distbcg.setup.multigrid_cache import MultigridCache

mpi = pytest.mark.mpi
builds = pytest.mark.builds
A = with_phases(laplacian(13, 12, 14))
N = A.shape[0]
B = random_block(N, 7)


def cycle(operator, kernel="auto"):
    analysis, cache = analyze(operator, Scope(kernel, reorder=False), Profile()), MultigridCache()
    cache.update(analysis, "bcg_amg_", "none", 1)
    analysis.destroy()
    return cache.cycle(precision_option("bcg_amg_"))


def as_block(operator, W, row_major):
    mine = rows_of(operator, W).astype(PETSc.ScalarType)
    block = RowMajorStorage(*mine.shape).block(W.shape[1]) if row_major else Block(mine.copy("F"))
    block.array[...] = mine
    return block


def applied(M, operator, W, row_major=False):
    blocks = [as_block(operator, values, row_major) for values in (W, 0 * W)]
    gram = M.fused.apply_with_gram(*blocks, is_basis=False) if M.fused else M.apply(*blocks)
    return np.concatenate(WORLD.allgather(blocks[1].array)), None if gram is None else WORLD.allreduce(gram)


@mpi
@pytest.mark.parametrize("kernel", kernels.LANES if not COMPLEX else ())
@pytest.mark.parametrize(("precision", "tolerance"), [("single", 1e-5), ("double", 1e-13)])
@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
def test_each_instruction_set_matches_the_numpy_cycle(
    layout, precision, tolerance, kernel, petsc_options, monkeypatch
):
    petsc_options(bcg_amg_precision=precision)
    monkeypatch.setattr(agglomeration, "LEAST_ENTRIES", 1)  # so that coarse levels have borders too
    operator = distribute(laplacian(59, 60), layout)
    M, oracle = cycle(operator, kernel), cycle(operator, "numpy")
    assert len(M.describe().hierarchy) > 4 and precision in M.describe().application
    for m in (1, 2, 3, 8, 17, 33, 90):
        W = (random_block(3540, m) - 0.5) * np.logspace(-150, 150, m)
        wanted = applied(oracle, operator, W)[0]
        for row_major in (False, True)[: 1 + (m > 4)]:
            Z, gram = applied(M, operator, W, row_major)
            assert (np.abs(Z - wanted) <= tolerance * np.abs(wanted).max(axis=0)).all()
            if gram is not None:
                assert_allclose(gram.diagonal(), (W * Z).sum(axis=0), rtol=1e-11)
            half = WORLD.allreduce(M.fused.squares(as_block(operator, W, row_major)))
            assert_allclose(half, (W * wanted).sum(axis=0), rtol=10 * tolerance)


@mpi
@pytest.mark.parametrize("kernel", kernels.LANES if not COMPLEX else ())
@pytest.mark.parametrize("m", [5, 16, 27])
def test_the_fused_step_on_blocks_by_rows_is_numpys(m, kernel):
    rhs, options = random_block(N, m) - 0.5, {"pc": "amg", "max_it": 3, "block_size": m}
    (result, X), (oracle, Y) = (solve(A, rhs, "uneven", kernel=name, **options) for name in (kernel, "numpy"))
    assert_allclose(X, Y, atol=1e-6)
    assert_allclose(result.history.residual, oracle.history.residual, rtol=1e-3)
    assert_allclose(result.history.upper, oracle.history.upper, rtol=1e-3)


@mpi
@builds
@pytest.mark.parametrize("name", ["poisson", "nos3", "662_bus", "nos7", "shuffled"])
def test_m_is_symmetric_and_definite_and_never_overshoots(name, petsc_options):
    petsc_options(bcg_amg_precision="double")
    order = np.random.default_rng(0).permutation(900)
    K = with_phases(matrix("poisson")[order][:, order] if name == "shuffled" else matrix(name))
    operator, root = distribute(K), np.linalg.cholesky(K.toarray())
    preconditioned = root.conj().T @ applied(cycle(operator), operator, root)[0]
    assert np.abs(preconditioned - preconditioned.conj().T).max() < 1e-6
    values = np.linalg.eigvalsh(preconditioned)
    assert 0 < values[0] <= values[-1] < 1 + 1e-6


@mpi
@builds
@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
@pytest.mark.parametrize("maker", ["default", "hmg", "gamg"])
def test_solves_take_few_iterations(maker, layout, petsc_options):
    is_shared = layout == "even" or WORLD.size == 1
    if maker == "hmg" and (COMPLEX or not is_shared or not PETSc.Sys.hasExternalPackage("hypre")):
        pytest.skip("BoomerAMG needs hypre, real numbers, and rows on each rank")
    if maker != "default":
        petsc_options(bcg_amg_pc_type=maker)
    result, X = solve(laplacian(13, 12, 14), B, layout, pc="amg")
    assert_solved(laplacian(13, 12, 14), B, result, X)
    name = {"hmg": "BoomerAMG", "default": "GAMG" if COMPLEX else "smoothed aggregation"}.get(maker, "GAMG")
    assert result.iterations < 22 and name in result.statistics.pc_application


@mpi
@builds
@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
def test_small_levels_merge_on_fewer_ranks(layout, petsc_options, monkeypatch):
    petsc_options(bcg_amg_precision="double")
    K, W = with_phases(laplacian(59, 60)), random_block(3540, 3) - 0.5
    operator, holders = distribute(K, layout), []
    for least in (1, 4000, 10**6):
        monkeypatch.setattr(agglomeration, "LEAST_ENTRIES", least)
        M = cycle(operator)
        gram = W.conj().T @ K @ applied(M, operator, K @ W)[0]
        assert_allclose(gram, gram.conj().T, rtol=1e-9)
        ratios = gram.diagonal().real / (W.conj() * (K @ W)).sum(axis=0).real
        assert (ratios > 0.8).all() and (ratios <= 1).all()
        holders.append(int(M.describe().hierarchy[2].split()[-1]))
    assert holders[0] >= holders[1] >= holders[2] == 1
    assert (holders[0] > 1) == (WORLD.size > 1) or layout != "even"


@mpi
def test_the_reported_messages_are_those_of_a_cycle(monkeypatch):
    monkeypatch.setattr(agglomeration, "LEAST_ENTRIES", 1)
    K, W, sent = laplacian(59, 60), random_block(3540, 2), []
    reported = solve(K, W, pc="amg")[0].statistics.cycle_messages
    M = cycle(operator := distribute(K))
    monkeypatch.setattr(
        Exchange, "run", lambda self, *job, run=Exchange.run: (sent.extend(self.outgoing), run(self, *job))
    )
    applied(M, operator, W)
    assert reported == len(sent) and bool(sent) == (WORLD.size > 1)
    assert solve(K, W, pc="jacobi", max_it=1)[0].statistics.cycle_messages == 0


@mpi(min_size=2)
def test_a_rank_that_coarsening_leaves_without_rows():
    """Rows with nothing but a diagonal have no coarse unknowns."""
    K = sp.block_diag([sp.eye(N), A])
    rhs = random_block(2 * N, 5)
    result, X = solve(K, rhs, pc="amg")
    assert_solved(K, rhs, result, X)
    assert result.iterations < 22


@mpi
@builds
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"block_size": 5},
        {"block_size": 9},
        {"method": "lanczos"},
        {"product": "petsc"},
        {"kernel": "numpy"},
    ],
    ids=str,
)
def test_wide_and_deficient_blocks_with_a_guess(options):
    rhs = random_block(N, 35)
    if "method" not in options:
        rhs[:, 3], rhs[:, 4], rhs[:, 20] = 0, rhs[:, 2], 1e30 * rhs[:, 19]
    seen = []
    result, X = solve(A, rhs, x0=rhs / 3, pc="amg", monitor=lambda p: seen.append(gather(p.X)), **options)
    assert_solved(A, rhs, result, X)
    assert_allclose(seen[-1], X, rtol=0)


@mpi
@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij"])
def test_a_near_null_space_is_used(kind):
    operator = distbcg.gallery.elasticity3d(24, 4, 4)
    whole, rhs, modes = gather_sparse(operator), random_block(1152, 6), operator.getNearNullSpace()
    operator = operator.convert(kind, PETSc.Mat())
    operator.setNearNullSpace(modes)
    result = distbcg.solve(operator, rows_of(operator, rhs), pc="amg")
    assert_solved(whole, rhs, result, gather(result.X))
    assert result.iterations < 28 and "smoothed aggregation" in result.statistics.pc_application


@mpi
@pytest.mark.parametrize("scale", [1e-100, 1e-30, 1e30, 1e100])
def test_single_precision_does_not_overflow(scale):
    result, X = solve(scale * A, B, pc="amg")
    assert_solved(scale * A, B, result, X)
    assert COMPLEX or "single" in result.statistics.pc_application


@mpi
@pytest.mark.skipif(COMPLEX, reason="a real problem")
@pytest.mark.parametrize(("contrast", "precision"), [(1e4, "single"), (1e12, "double")])
def test_a_high_contrast_gets_double_precision(contrast, precision):
    K = FAMILIES["inclusions"](np.random.default_rng(3), contrast).A
    rhs, exact = random_block(K.shape[0], 6), Exact(K)
    result, X = solve(K, rhs, pc="amg", rtol=1e-6)
    assert result.converged and precision in result.statistics.pc_application
    assert_bounded(result, exact.error(rhs, X))


@mpi
@builds
@pytest.mark.parametrize("kind", ["attached", "found", "penalty", "one-sided"])
def test_boundary_conditions(kind):
    K, free = conduction(np.random.default_rng(0).uniform(1, 9, (39, 39))), nodes(39)[1]
    if kind in ("penalty", "one-sided"):
        K = (
            K + sp.diags(1e30 * ~free)
            if kind == "penalty"
            else sp.diags(1.0 * free) @ K + sp.diags(1.0 * ~free)
        )
    wanted, operator = random_block(1600, 6) - random_block(1600, 6).mean(axis=0), distribute(K, "uneven")
    if kind == "attached":
        operator.setNullSpace(PETSc.NullSpace().create(constant=True))
    result = distbcg.solve(operator, rows_of(operator, K @ wanted), pc="amg")
    assert result.converged and result.iterations < 30
    assert_allclose(gather(result.X), wanted, atol=1e-6)


@mpi
@builds
@pytest.mark.parametrize(
    "K",
    [
        laplacian(1),
        laplacian(3),
        laplacian(300),
        laplacian(301),
        sp.diags(np.arange(1.0, 999)),
        laplacian(999) + 99 * sp.eye(999),
    ],
    ids=["1", "3", "300", "301", "diagonal", "dominant"],
)
def test_matrices_with_little_to_coarsen(K):
    rhs = random_block(K.shape[0], 6)
    assert_solved(K, rhs, *solve(K, rhs, pc="amg"))


def test_a_matrix_on_which_gamg_is_indefinite():
    K = matrix("bcsstk18")
    rhs = random_block(K.shape[0], 16)
    assert_solved(K, rhs, *solve(K, rhs, pc="amg", rtol=1e-4), 1e-4)


@mpi
def test_bad_requests(petsc_options):
    operator = distribute(A)
    with pytest.raises(ValueError, match="needs the entries"):
        distbcg.solve(shell(operator), rows_of(operator, B), pc="amg")
    assert solve(A - sp.eye(N), B, pc="amg")[0].reason is distbcg.Reason.INDEFINITE_MATRIX
    petsc_options(bcg_amg_precision="half")
    with pytest.raises(ValueError, match="precision must be"):
        solve(A, B, pc="amg")


@mpi
def test_petsc_keeps_nothing_of_the_hierarchy():
    operator = distribute(A)
    gc.collect()
    PETSc.garbage_cleanup()

    def alive():
        return sum(
            isinstance(item, PETSc.Mat | PETSc.PC | PETSc.KSP) and bool(item) for item in gc.get_objects()
        )

    before, references = alive(), operator.getRefCount()
    with distbcg.BlockCG(operator, pc="amg") as solver:
        solver.solve(rows_of(operator, B)).X.destroy()
        assert alive() == before or COMPLEX
    assert (alive(), operator.getRefCount()) == (before, references)


@mpi
@builds
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["cg", "python"])
def test_as_a_hosts_pc(kind, sign, petsc_options):
    petsc_options(h_ksp_type=kind, h_pc_type="python", h_pc_python_type="distbcg.AMG", h_ksp_rtol=1e-10)
    if kind == "python":
        petsc_options(h_ksp_python_type="distbcg.KSP")
    K = laplacian(13, 12, 14)
    operator, ksp = distribute(sign * K, "uneven"), PETSc.KSP().create()
    ksp.setOptionsPrefix("h_")
    ksp.setOperators(operator)
    ksp.setFromOptions()
    x, b = operator.createVecs()
    b.setArray(rows_of(operator, B[:, 0]))
    for shift in (0, 5):
        operator.shift(sign * shift)
        ksp.solve(b, x)
        truth = Truth(K + shift * sp.eye(N), sign * B[:, 0])
        assert ksp.getConvergedReason() > 0 and ksp.getIterationNumber() < (16 if shift else 28)
        assert truth.error(gather(x)) < 1e-8 * truth.norm
    rhs, X = create_dense(operator, 7), create_dense(operator, 7)
    local_rows(rhs)[...] = rows_of(operator, B)
    result = distbcg.mat_solve(ksp, rhs, X)
    assert_solved(K + 5 * sp.eye(N), sign * B, result, gather(X), 1e-10)
    ksp.getPC().matApply(rhs, X)
    ksp.getPC().apply(b, x)
    assert result.statistics.pc_type == "amg"
    assert_allclose(gather(X)[:, 0], gather(x), rtol=1e-4)
    ksp.destroy()


@mpi
@pytest.mark.parametrize("kind", ["cg", "gmres"])
def test_a_hosts_pc_solves_unit_rows_whatever_the_units_of_the_others(kind):
    free, wanted = nodes(29)[1], random_block(900, 1)[:, 0]
    keep = sp.diags(1.0 * free)
    K = keep @ conduction(np.full((29, 29), 1e-12)) @ keep + sp.diags(1.0 * ~free)
    operator, ksp = distribute(K, "uneven"), PETSc.KSP().create()
    ksp.setPC(PETSc.PC().createPython(distbcg.AMG()))
    ksp.setOperators(operator)
    ksp.setType(kind)
    x, b = operator.createVecs()
    b.setArray(rows_of(operator, K @ wanted))
    ksp.solve(b, x)
    assert ksp.getIterationNumber() < 15
    ksp.destroy()
    assert_allclose(gather(x), wanted, atol=1e-3)


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_unmodified_program_that_destroys_nothing(tmp_path, ranks):
    (tmp_path / "host.py").write_text(HOST)
    flags = "-ksp_type cg -pc_type python -pc_python_type distbcg.AMG -ksp_view -ksp_converged_reason"
    done = run(tmp_path / "host.py", flags, ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    assert "CONVERGED_RTOL" in done.stdout and "V-cycle" in done.stdout


@pytest.mark.parametrize(("case", "levels"), [("plane", 0), ("even", 2), ("contrast", 1), ("stretched", 1)])
def test_only_an_even_grid_gets_two_aggressive_levels(case, levels):
    K, jump = laplacian(13, 12, 14), sp.diags(1.0 + (np.arange(N) == 5))
    stretched = K + 3 * sp.kron(sp.eye(13 * 12), laplacian(14))
    K = {"plane": laplacian(40, 41), "even": K, "contrast": jump @ K @ jump, "stretched": stretched}[case]
    assert boomeramg_options(distribute(K.tocsr()))["pc_hypre_boomeramg_agg_nl"] == str(levels)
