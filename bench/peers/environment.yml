# The programs that Skein is compared with:
#   micromamba create -y -p /tmp/peers -f bench/peers/environment.yml
#   SKEIN_BENCH_PEERS=/tmp/peers npm run bench
channels:
  - conda-forge
  - nodefaults
dependencies:
  - openmpi >=5
  - mpi4py
  - numpy
  - numba
  - scipy
  - distributed
  - parallel
