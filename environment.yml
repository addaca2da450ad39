name: pwafqmc
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:  # the same list as in pyproject.toml
      - ase>=3.24
      - eminus>=3.0
      - gemmi>=0.7.3
      - h5py>=3.11
      - jinja2>=3.1
      - markupsafe>=2.1
      - matplotlib>=3.8.4
      - numba>=0.61
      - numpy>=2.0
      - phonopy>=4.2
      - psutil>=5.9
      - pydantic>=2.7
      - pymatgen>=2024.8.9
      - pygments>=2.17
      - pyscf>=2.7
      - pyyaml>=6.0
      - rich>=13.7
      - scipy>=1.15
      - snakemake>=9.16,<9.28
      - snakemake-executor-plugin-slurm>=2.5
      - spglib>=2.5
      - threadpoolctl>=3.2
