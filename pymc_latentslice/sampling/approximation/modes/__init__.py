"""Finding well-separated modes, and assigning draws to them."""
