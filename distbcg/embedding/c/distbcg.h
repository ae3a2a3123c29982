/* The error bounds of distbcg's last solve, for C and C++. There is nothing to link.
 * Compile with $(distbcg petsc-options --cflags). */
#ifndef DISTBCG_H
#define DISTBCG_H

#include <petscksp.h>

/* Not collective. lower <= |x - x_k|_A <= upper, for a column of the last KSPMatSolve, or column 0 after KSPSolve.
 * `risk` is the chance that `upper` is too small: 0 if it is certified, and 1 if nothing guards it.
 * If the KSP is of another type, or has no bounds, they are 0 and PETSC_MAX_REAL, with a risk of 1. */
static inline PetscErrorCode DistbcgGetBounds(KSP ksp, PetscInt column, PetscReal *lower, PetscReal *upper, PetscReal *risk)
{
    PetscObject bounds;
    PetscInt size;
    const PetscScalar *values;

    PetscFunctionBeginUser;
    *lower = 0, *upper = PETSC_MAX_REAL, *risk = 1;
    PetscCall(PetscObjectQuery((PetscObject)ksp, "distbcg_bounds", &bounds));
    if (bounds) {
        PetscCall(VecGetLocalSize((Vec)bounds, &size));
        PetscCheck(0 <= column && column < size / 3, PETSC_COMM_SELF, PETSC_ERR_ARG_OUTOFRANGE,
                   "The last solve had no column %" PetscInt_FMT, column);
        PetscCall(VecGetArrayRead((Vec)bounds, &values));
        *lower = PetscRealPart(values[3 * column]);
        *upper = PetscRealPart(values[3 * column + 1]);
        *risk = PetscRealPart(values[3 * column + 2]);
        PetscCall(VecRestoreArrayRead((Vec)bounds, &values));
    }
    PetscFunctionReturn((PetscErrorCode)0);
}

#endif
