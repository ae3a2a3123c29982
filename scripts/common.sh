# Sourced by the other scripts.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${DISTBCG_VENV:-$root/.venv}
python=$venv/bin/python
# The tests start hundreds of interpreters, and each would compile the package again.
unset PYTHONDONTWRITEBYTECODE
cache=${XDG_CACHE_HOME:-$HOME/.cache}/distbcg
# Debian's complex PETSc, and its PETSc with 64-bit indices.
other_builds=(python3-petsc4py-complex python3-petsc4py-64-real libpetsc-complex-dev libpetsc64-real-dev)

# Install the Debian packages that are missing. Fails where there is no apt, or no right to use it.
debian_install() {
    command -v apt-get >/dev/null || return 1
    local missing=() package as_root=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == "install ok installed" ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID)); then
        command -v sudo >/dev/null || return 1
        as_root=(sudo)
    fi
    echo "Installing Debian packages: ${missing[*]}"
    # A stale third-party source fails the update, though the packages can still be had.
    "${as_root[@]}" apt-get -qq update || true
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq install --yes --no-remove --no-install-recommends "${missing[@]}" >/dev/null
}

# A conda environment has its own mpiexec and compilers.
use_conda_programs() { [[ ! -d $venv/conda-meta ]] || export PATH=$venv/bin:$PATH; }
use_conda_programs

# Make $venv from environment.yml, with any further packages. Fails where there is no conda, mamba or micromamba.
conda_create() {
    local conda packages
    conda=$(command -v micromamba || command -v mamba || command -v conda) || return 1
    mapfile -t packages < <(sed -n '/^dependencies:/,$s/^  - //p' "$root/environment.yml")
    echo "Installing PETSc from conda-forge with ${conda##*/}"
    rm -rf "$venv"
    "$conda" create --yes --quiet --prefix "$venv" --override-channels --channel conda-forge "${packages[@]}" "$@" >/dev/null || return 1
    use_conda_programs
}

# pytest without mpiexec, in two processes that each take half of the tests.
pytest_alone() {
    echo "== one rank"
    local log other status=0
    log=$(mktemp)
    OPENBLAS_NUM_THREADS=1 "$python" -m pytest -q --with-mpi --half 1 "$@" >"$log" 2>&1 &
    other=$!
    OPENBLAS_NUM_THREADS=1 "$python" -m pytest -q --with-mpi --half 0 "$@" || status=$?
    # Status 5 says that the first half had the only test.
    wait "$other" || { local its=$?; ((its == 5)) || status=$its; }
    cat "$log"
    rm "$log"
    return "$status"
}

# pytest on so many ranks. Rank 0 reports; tests/conftest.py prints the other ranks' failures.
pytest_on() {
    local ranks=$1
    shift
    echo "== $ranks ranks"
    # Idle BLAS threads would spin on cores that the ranks already share.
    OPENBLAS_NUM_THREADS=1 "$root/scripts/mpiexec" -n "$ranks" \
        bash -c '((${OMPI_COMM_WORLD_RANK:-${PMI_RANK:-0}} == 0)) || exec >/dev/null; exec "$@"' - \
        "$python" -m pytest -q -x --color=no --only-mpi "$@"
}
