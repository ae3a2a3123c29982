# What distbcg needs, from conda-forge. Then, in this environment: pip install .
name: distbcg
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - petsc=*=real*
  - petsc4py
  - openmpi
  - mpi4py
  - numpy>=1.24
  - scipy>=1.12
  - threadpoolctl>=3.5
  - tqdm
  - c-compiler
  - pip
