# Sourced, with a name, by the scripts that test on PETSc from PyPI. Each has its own environment in the cache.
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
venv=$cache/$1
python=$venv/bin/python
export DISTBCG_VENV=$venv
unset PETSC_DIR PETSC_ARCH
debian_install g++ make python3-dev python3-venv libopenblas-dev || true
[[ -x $python ]] || "${PYTHON:-python3}" -m venv "$venv"

# The build is kept until a newer one exists.
build_newest_petsc() {
    if ! "$python" -c 'import petsc4py' 2>/dev/null || "$python" -m pip list --outdated 2>/dev/null | grep '^petsc4py '; then
        "$root/scripts/build-petsc" "$python"
    fi
}
