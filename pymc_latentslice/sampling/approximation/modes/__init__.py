"""Finding separated modes, and telling their draws apart."""
