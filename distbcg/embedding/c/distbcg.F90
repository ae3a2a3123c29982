! DistbcgGetBounds of distbcg.h, for Fortran. Put  #include <distbcg.F90>  before the program, and  use distbcg  in it.
! It calls PETSc's C functions, since the Fortran ones differ between PETSc's versions.
#include <petsc/finclude/petscksp.h>
module distbcg
  use, intrinsic :: iso_c_binding
  use petscksp
  implicit none
  private
  public :: DistbcgGetBounds

  interface
    integer(c_int) function query(object, name, found) bind(c, name='PetscObjectQuery')
      import
      integer(c_intptr_t), value :: object
      character(kind=c_char) :: name(*)
      type(c_ptr) :: found
    end function
    integer(c_int) function get_size(vec, size) bind(c, name='VecGetLocalSize')
      import
      type(c_ptr), value :: vec, size
    end function
    integer(c_int) function get_values(vec, values) bind(c, name='VecGetArrayRead')
      import
      type(c_ptr), value :: vec
      type(c_ptr) :: values
    end function
    integer(c_int) function restore_values(vec, values) bind(c, name='VecRestoreArrayRead')
      import
      type(c_ptr), value :: vec
      type(c_ptr) :: values
    end function
  end interface

contains

  ! Columns count from 0, as everywhere in PETSc.
  subroutine DistbcgGetBounds(ksp, column, lower, upper, risk, ierr)
    KSP, intent(in) :: ksp
    PetscInt, intent(in) :: column
    PetscReal, intent(out) :: lower, upper, risk
    PetscErrorCode, intent(out) :: ierr
    PetscInt, target :: size
    PetscScalar, pointer :: values(:)
    type(c_ptr) :: bounds, address

    lower = 0
    upper = huge(upper)
    risk = 1
    ierr = query(int(ksp%v, c_intptr_t), 'distbcg_bounds'//c_null_char, bounds)
    if (ierr /= 0 .or. .not. c_associated(bounds)) return
    ierr = get_size(bounds, c_loc(size))
    if (ierr == 0 .and. (column < 0 .or. column >= size/3)) ierr = PETSC_ERR_ARG_OUTOFRANGE
    if (ierr == 0) ierr = get_values(bounds, address)
    if (ierr /= 0) return
    call c_f_pointer(address, values, [size])
    lower = real(values(3*column + 1), kind(lower))
    upper = real(values(3*column + 2), kind(upper))
    risk = real(values(3*column + 3), kind(risk))
    ierr = restore_values(bounds, address)
  end subroutine
end module
