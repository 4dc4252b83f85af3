"""Reading a model: its terms, shapes, supports and Gaussian priors."""
