"""The factor graph of a density, which shows the sites that can be updated simultaneously."""
