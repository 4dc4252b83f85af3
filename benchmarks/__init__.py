"""Speed, accuracy and growth, measured side by side. Run `python -m benchmarks --help`."""

import os

# Every sampler gets one thread. This must precede the import of NumPy.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
