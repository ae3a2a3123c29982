! KSPSolve in Fortran, and the bounds on its error:
!
!   mpif90 examples/error_bounds.F90 -o error_bounds -ffree-line-length-none \
!       $(distbcg petsc-options --cflags) $(pkg-config --cflags --libs PETSc)
!   mpiexec -n 2 ./error_bounds $(distbcg petsc-options) -ksp_type distbcg -pc_type jacobi
#include <distbcg.F90>
program error_bounds
  use petscksp
  use distbcg
  implicit none
  PetscInt, parameter :: n = 1000, column = 0
  PetscScalar, parameter :: one = 1, diagonal = 2.01d0
  PetscInt :: i, first, last
  PetscReal :: lower, upper, risk
  PetscScalar :: energy
  PetscMPIInt :: rank
  PetscErrorCode :: ierr
  Mat :: A
  Vec :: x, b
  KSP :: ksp

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(MatCreate(PETSC_COMM_WORLD, A, ierr))
  PetscCallA(MatSetSizes(A, PETSC_DECIDE, PETSC_DECIDE, n, n, ierr))
  PetscCallA(MatSetUp(A, ierr))
  PetscCallA(MatGetOwnershipRange(A, first, last, ierr))
  do i = first, last - 1
    PetscCallA(MatSetValue(A, i, i, diagonal, INSERT_VALUES, ierr))
    if (i == 0) cycle
    PetscCallA(MatSetValue(A, i, i - 1, -one, INSERT_VALUES, ierr))
    PetscCallA(MatSetValue(A, i - 1, i, -one, INSERT_VALUES, ierr))
  end do
  PetscCallA(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatCreateVecs(A, x, b, ierr))
  PetscCallA(VecSet(x, one, ierr))
  PetscCallA(MatMult(A, x, b, ierr))

  PetscCallA(KSPCreate(PETSC_COMM_WORLD, ksp, ierr))
  PetscCallA(KSPSetOperators(ksp, A, A, ierr))
  PetscCallA(KSPSetFromOptions(ksp, ierr))
  PetscCallA(KSPSolve(ksp, b, x, ierr))

  PetscCallA(DistbcgGetBounds(ksp, column, lower, upper, risk, ierr))

  PetscCallA(VecShift(x, -one, ierr))
  PetscCallA(MatMult(A, x, b, ierr))
  PetscCallA(VecDot(b, x, energy, ierr))
  PetscCallMPIA(MPI_Comm_rank(PETSC_COMM_WORLD, rank, ierr))
  if (rank == 0) print '(4(es11.4e3, a))', lower, ' <= true error ', sqrt(abs(energy)), ' <= ', upper, ', risk ', risk
  PetscCallA(KSPDestroy(ksp, ierr))
  PetscCallA(VecDestroy(x, ierr))
  PetscCallA(VecDestroy(b, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(PetscFinalize(ierr))
end program
