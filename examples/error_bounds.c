/* Several right-hand sides with KSPMatSolve, and the bounds on each one's error:
 *
 *   mpicc examples/error_bounds.c -o error_bounds $(distbcg petsc-options --cflags) $(pkg-config --cflags --libs PETSc)
 *   mpiexec -n 2 ./error_bounds $(distbcg petsc-options) -ksp_type distbcg -pc_type distbcg
 */
#include <distbcg.h>

int main(int argc, char **argv)
{
  const PetscInt side = 100, n = side * side, columns = 4;
  PetscInt       first, stop;
  Mat            A, B, X, exact;
  KSP            ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, n, n, 5, NULL, 4, NULL, &A));
  PetscCall(MatGetOwnershipRange(A, &first, &stop));
  for (PetscInt i = first; i < stop; i++) {
    /* PETSc ignores negative columns. */
    PetscInt    at[5]     = {i - side, i % side ? i - 1 : -1, i, (i + 1) % side ? i + 1 : -1, i + side < n ? i + side : -1};
    PetscScalar values[5] = {-1, -1, 4, -1, -1};
    PetscCall(MatSetValues(A, 1, &i, 5, at, values, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateDense(PETSC_COMM_WORLD, stop - first, PETSC_DECIDE, n, columns, NULL, &exact));
  PetscCall(MatSetRandom(exact, NULL));
  PetscCall(MatMatMult(A, exact, MAT_INITIAL_MATRIX, PETSC_DEFAULT, &B));
  PetscCall(MatDuplicate(B, MAT_DO_NOT_COPY_VALUES, &X));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPMatSolve(ksp, B, X));

  PetscCall(MatAXPY(X, -1, exact, SAME_NONZERO_PATTERN));
  for (PetscInt j = 0; j < columns; j++) {
    PetscReal   lower, upper, risk;
    PetscScalar energy;
    Vec         error, product;

    PetscCall(DistbcgGetBounds(ksp, j, &lower, &upper, &risk));

    PetscCall(MatDenseGetColumnVecRead(X, j, &error));
    PetscCall(MatCreateVecs(A, NULL, &product));
    PetscCall(MatMult(A, error, product));
    PetscCall(VecDot(product, error, &energy));
    PetscCall(VecDestroy(&product));
    PetscCall(MatDenseRestoreColumnVecRead(X, j, &error));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%.4e <= true error %.4e <= %.4e, risk %g\n", (double)lower,
                          (double)PetscSqrtReal(PetscRealPart(energy)), (double)upper, (double)risk));
  }
  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&exact));
  PetscCall(MatDestroy(&X));
  PetscCall(MatDestroy(&B));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return 0;
}
