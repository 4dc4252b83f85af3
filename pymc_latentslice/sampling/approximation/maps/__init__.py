"""Learning the map that straightens one mode."""
