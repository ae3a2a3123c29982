/* The KSP and PC types "distbcg". They are PETSc's types "python" with our contexts, and add what those lack: a
 * block solve, eigenvalue estimates, and an interpreter that starts when it is needed. Data passes as objects that
 * are composed with the KSP; native.py has their names. plugin.py compiles this file, and writes "paths.h". */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <locale.h>
#include <petsc/private/kspimpl.h>
#include <petsc/private/pcimpl.h>
#include <signal.h>
#include <sys/stat.h>

#include "paths.h"

/* Those of the type "python", which are the same for all objects. */
static PetscErrorCode (*python_solve)(KSP), (*python_set_up)(PC), (*python_apply)(PC, Vec, Vec);

static void *python(const char *name) { return dlsym(RTLD_DEFAULT, name); }

static PetscErrorCode start_python(void)
{
    static wchar_t *program;
    int (*is_initialized)(void) = python("Py_IsInitialized");
    if (is_initialized && is_initialized()) return 0;
    PetscCheck(is_initialized || dlopen(PYTHON_LIBRARY, RTLD_NOW | RTLD_GLOBAL), PETSC_COMM_SELF, PETSC_ERR_FILE_OPEN,
               "distbcg cannot load Python: %s. Run distbcg petsc-options again", dlerror());
    /* The name of the program selects the environment, whatever PATH is. */
    void (*set_name)(const wchar_t *) = python("Py_SetProgramName");
    program = ((wchar_t * (*)(const char *, size_t *)) python("Py_DecodeLocale"))(PYTHON_PROGRAM, NULL);
    if (set_name) set_name(program);
    char *locale = strdup(setlocale(LC_ALL, NULL));
    struct sigaction interrupt;
    sigaction(SIGINT, NULL, &interrupt);
    ((void (*)(int))python("Py_InitializeEx"))(0);
    setlocale(LC_ALL, locale); /* Python has set it from the environment */
    free(locale);
    int failed = ((int (*)(const char *, void *))python("PyRun_SimpleStringFlags"))(PYTHON_START, NULL);
    sigaction(SIGINT, &interrupt, NULL); /* the first import of Python's module `signal` has taken it */
    ((void *(*)(void))python("PyEval_SaveThread"))(); /* petsc4py takes the interpreter's lock for each call */
    PetscCheck(!failed, PETSC_COMM_SELF, PETSC_ERR_LIB, "distbcg cannot be imported by %s", PYTHON_PROGRAM);
    return 0;
}

/* NumPy and the solver let overflow happen, and look at the result. */
#define WITHOUT_TRAPS(call)                                                                                      \
    do {                                                                                                         \
        PetscCall(PetscFPTrapPush(PETSC_FP_TRAP_OFF));                                                           \
        PetscErrorCode code = call;                                                                              \
        PetscCall(PetscFPTrapPop());                                                                             \
        PetscCall(code);                                                                                         \
    } while (0)

/* Python's solve, which sees `thing` under this name. */
static PetscErrorCode solve_with(KSP ksp, const char *name, PetscObject thing)
{
    /* The iterate has to be put in the caller's order only if somebody looks at it. */
    PetscObject watched = ksp->numbermonitors ? (PetscObject)ksp->vec_sol : NULL;
    PetscCall(PetscObjectCompose((PetscObject)ksp, "distbcg_watched", watched));
    KSPConvergedDefaultCtx *test = ksp->converged == KSPConvergedDefault && !ksp->guess_zero ? ksp->cnvP : NULL;
    PetscObject relative = test && (test->initialrtol || test->mininitialrtol) ? (PetscObject)ksp->vec_rhs : NULL;
    PetscCall(PetscObjectCompose((PetscObject)ksp, "distbcg_initial_norm", relative));
    PetscCall(PetscObjectCompose((PetscObject)ksp, name, thing));
    WITHOUT_TRAPS(python_solve(ksp));
    PetscCall(PetscObjectCompose((PetscObject)ksp, "distbcg_initial_norm", NULL));
    return PetscObjectCompose((PetscObject)ksp, "distbcg_watched", NULL);
}

static PetscErrorCode solve(KSP ksp) { return solve_with(ksp, "distbcg_B", NULL); }

static PetscErrorCode mat_solve(KSP ksp, Mat B, Mat X)
{
    /* Monitors get one column in these. The user's last Vecs must keep their values. */
    Vec *work;
    PetscCall(KSPCreateVecs(ksp, 2, &work, 0, NULL));
    PetscCall(VecDestroy(&ksp->vec_rhs));
    PetscCall(VecDestroy(&ksp->vec_sol));
    ksp->vec_rhs = work[0], ksp->vec_sol = work[1];
    PetscCall(PetscFree(work));
    if (ksp->res_hist_reset) ksp->res_hist_len = 0;
    /* Only KSPSolve does these. */
    PetscBool by_columns = ksp->presolve || ksp->postsolve || ksp->transpose_solve;
#if PETSC_VERSION_LT(3, 26, 0) /* which dropped -ksp_diagonal_scale */
    by_columns = by_columns || ksp->dscale;
#endif
    PetscInt before = ksp->totalits;
    PetscCall(PetscObjectCompose((PetscObject)ksp, "distbcg_X", (PetscObject)X));
    /* KSPMatSolve clears the reason before its first batch, and not between batches. */
    PetscCall(PetscObjectCompose((PetscObject)ksp, "distbcg_later_batch", ksp->reason ? (PetscObject)ksp->vec_rhs : NULL));
    PetscCall(solve_with(ksp, by_columns ? "distbcg_columns" : "distbcg_B", (PetscObject)B));
    if (ksp->totalits == before) ksp->totalits += ksp->its;
    /* Older PETSc does not check a block solve, and newer lets an inner solver use up its iterations. */
    PetscBool is_excused = ksp->reason == KSP_DIVERGED_ITS && ((PetscObject)ksp)->tablevel > 0;
    PetscCheck(!ksp->errorifnotconverged || ksp->reason > 0 || is_excused, PetscObjectComm((PetscObject)ksp),
               PETSC_ERR_NOT_CONVERGED, "KSPMatSolve has not converged, reason %s", KSPConvergedReasons[ksp->reason]);
    return 0;
}

/* At most `room` Ritz values, rising. If there are more, they are spread evenly from the first to the last. */
static PetscErrorCode eigenvalues(KSP ksp, PetscInt room, PetscReal *real, PetscReal *imaginary, PetscInt *count)
{
    Vec ritz;
    PetscInt all = 0;
    const PetscScalar *values;
    PetscCall(PetscObjectQuery((PetscObject)ksp, "distbcg_ritz_values", (PetscObject *)&ritz));
    if (ritz) PetscCall(VecGetLocalSize(ritz, &all));
    if (!(*count = PetscMin(room, all))) return 0;
    PetscCall(VecGetArrayRead(ritz, &values));
    for (PetscInt i = 0; i < *count; i++) {
        real[i] = PetscRealPart(values[*count > 1 ? (PetscInt64)i * (all - 1) / (*count - 1) : all - 1]);
        if (imaginary) imaginary[i] = 0;
    }
    return VecRestoreArrayRead(ritz, &values);
}

static PetscErrorCode extreme_singular_values(KSP ksp, PetscReal *largest, PetscReal *smallest)
{
    PetscReal ends[2] = {1, 1}; /* as KSPCG answers before its first step */
    PetscInt count;
    PetscCall(eigenvalues(ksp, 2, ends, NULL, &count));
    *smallest = ends[0], *largest = ends[count == 2];
    return 0;
}

static PetscErrorCode create_ksp(KSP ksp)
{
    WITHOUT_TRAPS(start_python());
    PetscCall(KSPSetType(ksp, KSPPYTHON));
    WITHOUT_TRAPS(KSPPythonSetType(ksp, "distbcg.KSP"));
    python_solve = ksp->ops->solve;
    ksp->ops->solve = solve;
    ksp->ops->matsolve = mat_solve;
    ksp->ops->computeeigenvalues = eigenvalues;
    ksp->ops->computeextremesingularvalues = extreme_singular_values;
    return PetscObjectChangeTypeName((PetscObject)ksp, "distbcg");
}

static PetscErrorCode set_up(PC pc)
{
    WITHOUT_TRAPS(python_set_up(pc));
    return 0;
}

static PetscErrorCode apply(PC pc, Vec x, Vec y)
{
    WITHOUT_TRAPS(python_apply(pc, x, y));
    return 0;
}

static PetscErrorCode create_pc(PC pc)
{
    WITHOUT_TRAPS(start_python());
    PetscCall(PCSetType(pc, PCPYTHON));
    WITHOUT_TRAPS(PCPythonSetType(pc, "distbcg.AMG"));
    python_set_up = pc->ops->setup, python_apply = pc->ops->apply;
    pc->ops->setup = set_up, pc->ops->apply = apply;
    return PetscObjectChangeTypeName((PetscObject)pc, "distbcg");
}

/* PETSc calls this when -dll_append loads libdistbcg.so. */
PETSC_EXTERN PetscErrorCode PetscDLLibraryRegister_distbcg(void)
{
    Dl_info loaded = {0};
    struct stat theirs, ours;
    int is_known = dladdr((void *)PetscGetVersionNumber, &loaded) && !stat(loaded.dli_fname, &theirs);
    if (is_known && !stat(PETSC_LIBRARY, &ours) && (theirs.st_dev != ours.st_dev || theirs.st_ino != ours.st_ino)) {
        /* Even PETSc's error handling may differ between the two. */
        fprintf(stderr, "distbcg: error: this program uses %s, but distbcg's petsc4py uses %s\n", loaded.dli_fname,
                PETSC_LIBRARY);
        return PETSC_ERR_LIB;
    }
    PetscCall(KSPRegister("distbcg", create_ksp));
    return PCRegister("distbcg", create_pc);
}
