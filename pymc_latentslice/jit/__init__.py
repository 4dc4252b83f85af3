"""Compiling, caching and binding kernels, and the parts of numba's internals that this needs."""
