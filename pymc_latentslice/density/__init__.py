"""From a PyMC model to densities that kernels can call."""
