"""From a PyMC model to compiled densities, supports and colours. Knows PyTensor."""
