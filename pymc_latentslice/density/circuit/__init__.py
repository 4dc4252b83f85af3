"""Densities as graphs of scalar operations, which a virtual machine runs without compiling."""
