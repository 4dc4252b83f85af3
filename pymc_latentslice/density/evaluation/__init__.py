"""Densities that kernels can call."""
