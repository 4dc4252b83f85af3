import os

# One thread per test process, and no C compiler: on PyMC 5 it would take most of a cold run.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PYTENSOR_FLAGS", "cxx=")
os.environ.setdefault("MPLBACKEND", "Agg")
