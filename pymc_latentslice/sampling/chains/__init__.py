"""The state of a chain, and its exchange with PyMC's points."""
