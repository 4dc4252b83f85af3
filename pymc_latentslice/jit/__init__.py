"""Compiling, caching and binding kernels. All that touches numba's internals is here."""
