# Sourced by the other scripts.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${DISTBCG_VENV:-$root/.venv}
python=$venv/bin/python
cache=${XDG_CACHE_HOME:-$HOME/.cache}/distbcg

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
