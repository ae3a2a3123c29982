/* A program that uses what KSP offers. It knows its solution, and prints lines of a name and numbers. */
#include <distbcg.h>
#include <signal.h>

static Mat A;

#define SHOW(...) PetscCall(PetscPrintf(PETSC_COMM_WORLD, __VA_ARGS__))

static PetscErrorCode monitor(KSP ksp, PetscInt iteration, PetscReal norm, void *unused)
{
  Vec       x, b, r;
  PetscReal truth;
  PetscCall(KSPBuildSolution(ksp, NULL, &x));
  PetscCall(KSPGetRhs(ksp, &b));
  PetscCall(VecDuplicate(b, &r));
  PetscCall(MatMult(A, x, r));
  PetscCall(VecAXPY(r, -1, b));
  PetscCall(VecNorm(r, NORM_2, &truth));
  SHOW("monitor %d %.12e %.12e\n", (int)iteration, (double)norm, (double)truth);
  return VecDestroy(&r);
}

static PetscErrorCode test(KSP ksp, PetscInt iteration, PetscReal norm, KSPConvergedReason *reason, void *limit)
{
  SHOW("test %d %.12e\n", (int)iteration, (double)norm);
  *reason = norm < *(PetscReal *)limit ? KSP_CONVERGED_ATOL : KSP_CONVERGED_ITERATING;
  return (PetscErrorCode)0;
}

int main(int argc, char **argv)
{
  PetscInt           side = 20, n = side * side, columns = 0, first, stop, iterations, count;
  PetscReal          limit = 0, guess = 0, largest, smallest, real[400], imaginary[400];
  PetscBool          watches = PETSC_FALSE, estimates = PETSC_FALSE;
  PetscMPIInt        rank, size;
  MPI_Errhandler     handler;
  Mat                B, X, exact;
  Vec                x, b;
  KSP                ksp;
  KSPConvergedReason reason;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-columns", &columns, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-limit", &limit, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-guess", &guess, NULL));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-watch", &watches, NULL));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-estimate", &estimates, NULL));
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &size));
  /* Of three ranks, the first is empty and the others are uneven. */
  PetscInt rows = size == 3 ? (PetscInt[]){0, 150, n - 150}[rank] : PETSC_DECIDE;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, rows, rows, n, n, 5, NULL, 4, NULL, &A));
  PetscCall(MatGetOwnershipRange(A, &first, &stop));
  PetscCall(MatCreateDense(PETSC_COMM_WORLD, stop - first, PETSC_DECIDE, n, PetscMax(columns, 1), NULL, &exact));
  for (PetscInt i = first; i < stop; i++) {
    PetscInt    at[5]     = {i - side, i % side ? i - 1 : -1, i, (i + 1) % side ? i + 1 : -1, i + side < n ? i + side : -1};
    PetscScalar values[5] = {-1, -1, 4, -1, -1};
    PetscCall(MatSetValues(A, 1, &i, 5, at, values, INSERT_VALUES));
    for (PetscInt j = 0; j < PetscMax(columns, 1); j++) PetscCall(MatSetValue(exact, i, j, 1 + sin(i * i * (j + 1.0)), INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyBegin(exact, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(exact, MAT_FINAL_ASSEMBLY));
  PetscCall(MatMatMult(A, exact, MAT_INITIAL_MATRIX, PETSC_DEFAULT, &B));
  PetscCall(MatDuplicate(exact, MAT_COPY_VALUES, &X));
  PetscCall(MatScale(X, guess));

  signal(SIGINT, SIG_DFL);
  PetscCallMPI(MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_ARE_FATAL));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetInitialGuessNonzero(ksp, (PetscBool)(guess != 0)));
  PetscCall(KSPSetComputeEigenvalues(ksp, estimates));
  if (watches) PetscCall(KSPMonitorSet(ksp, monitor, NULL, NULL));
  if (limit) PetscCall(KSPSetConvergenceTest(ksp, test, &limit, NULL));
  PetscCall(KSPSetFromOptions(ksp));
  if (columns) {
    PetscCall(KSPMatSolve(ksp, B, X));
  } else {
    PetscCall(MatDenseGetColumnVecRead(B, 0, &b));
    PetscCall(MatDenseGetColumnVec(X, 0, &x));
    PetscCall(KSPSolve(ksp, b, x));
    PetscCall(MatDenseRestoreColumnVec(X, 0, &x));
    PetscCall(MatDenseRestoreColumnVecRead(B, 0, &b));
  }
  PetscCallMPI(MPI_Comm_get_errhandler(MPI_COMM_WORLD, &handler));
  if (signal(SIGINT, SIG_DFL) != SIG_DFL || handler != MPI_ERRORS_ARE_FATAL) SHOW("changed 1\n");
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  SHOW("outcome %d %d\n", (int)reason, (int)iterations);
  if (estimates) {
    PetscCall(KSPComputeExtremeSingularValues(ksp, &largest, &smallest));
    PetscCall(KSPComputeEigenvalues(ksp, n, real, imaginary, &count));
    SHOW("spectrum %.12e %.12e %.12e %.12e\n", (double)smallest, (double)largest, (double)real[0], (double)real[count - 1]);
  }

  PetscCall(MatAXPY(X, -1, exact, SAME_NONZERO_PATTERN));
  PetscCall(MatCreateVecs(A, NULL, &b));
  for (PetscInt j = 0; j < PetscMax(columns, 1); j++) {
    PetscReal   lower, upper, risk;
    PetscScalar energy;
    PetscCall(DistbcgGetBounds(ksp, j, &lower, &upper, &risk));
    PetscCall(MatDenseGetColumnVecRead(X, j, &x));
    PetscCall(MatMult(A, x, b));
    PetscCall(VecDot(b, x, &energy));
    PetscCall(MatDenseRestoreColumnVecRead(X, j, &x));
    SHOW("error %.12e %.12e %.12e\n", (double)lower, sqrt(PetscAbsScalar(energy)), (double)upper);
  }
  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&exact));
  PetscCall(MatDestroy(&X));
  PetscCall(MatDestroy(&B));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return 0;
}
