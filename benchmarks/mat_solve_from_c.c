/* Times KSPMatSolve from KSPCreate on, for mat_solve_from_c.py. It knows nothing of distbcg. */
#include <petscksp.h>

static PetscErrorCode load(const char *path, MatType type, Mat *M)
{
  PetscViewer viewer;
  PetscCall(PetscViewerBinaryOpen(PETSC_COMM_WORLD, path, FILE_MODE_READ, &viewer));
  PetscCall(MatCreate(PETSC_COMM_WORLD, M));
  PetscCall(MatSetType(*M, type));
  PetscCall(MatLoad(*M, viewer));
  return PetscViewerDestroy(&viewer);
}

int main(int argc, char **argv)
{
  Mat A, B, X;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(load(argv[1], MATAIJ, &A));
  PetscCall(load(argv[2], MATDENSE, &B));
  PetscCall(MatDuplicate(B, MAT_COPY_VALUES, &X));
  for (int solve = 0; solve < atoi(argv[3]); solve++) {
    KSP                ksp;
    KSPConvergedReason reason;

    PetscCall(PetscBarrier(NULL));
    double began = MPI_Wtime();
    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSetFromOptions(ksp));
    PetscCall(KSPMatSolve(ksp, B, X));
    PetscCall(KSPGetConvergedReason(ksp, &reason));
    PetscCall(KSPDestroy(&ksp));
    PetscCall(PetscBarrier(NULL));
    PetscCheck(reason > 0, PETSC_COMM_WORLD, PETSC_ERR_NOT_CONVERGED, "%s", KSPConvergedReasons[reason]);
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%g\n", MPI_Wtime() - began));
  }
  PetscCall(MatDestroy(&X));
  PetscCall(MatDestroy(&B));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return 0;
}
