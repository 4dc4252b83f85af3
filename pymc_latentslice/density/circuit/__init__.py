"""A density as arithmetic on single numbers, which one machine runs with nothing to compile."""
