# For macOS and ARM, where DOLFINx has no wheel. From the top of the checkout:
#   conda env create -f environment.yml && conda activate aposteriori
name: aposteriori
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - python-gmsh>=4.13
  - h5py
  - lazy-loader
  - lz4
  - matplotlib-base
  - meshio
  - netcdf4
  - numba>=0.60,<0.69
  - numpy>=2
  - pillow
  - scipy
  - shapely
  - pip
  - pip:
      - --editable .
