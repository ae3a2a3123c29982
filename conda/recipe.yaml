# rattler-build build --recipe conda --channel conda-forge
package:
  name: distbcg
  version: "0.3.0"

source:
  path: ..

build:
  script: python -m pip install --no-deps --no-build-isolation .
  skip: win
  python:
    version_independent: true
    entry_points:
      - distbcg = distbcg.__main__:run

requirements:
  build:
    - ${{ compiler("c") }}
  host:
    # The oldest with all of the stable ABI that the kernels use, so that the package serves every later one.
    - python 3.11.*
    - python-abi3
    - pip
    - setuptools >=77
  # The kernels link to neither PETSc nor MPI, so one package serves all their builds.
  run:
    - python >=3.11
    - petsc4py >=3.18
    - mpi4py >=3.1
    - numpy >=1.24
    - scipy >=1.12
    - threadpoolctl >=3.5
    - tqdm >=4.60

tests:
  - script:
      - python -c "import distbcg._base._small, distbcg.blocks.kernels._native"
      - distbcg solve poisson3d:20x20x20 --rhs random:8 --pc auto

about:
  license: BSD-2-Clause
  license_file: LICENSE
  summary: MPI-distributed block conjugate gradients with lower and upper error bounds, on PETSc
