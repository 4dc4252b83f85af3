"""Finding the modes that a chain's own moves cannot reach, and moving between them."""
