"""Finding the maximum of an objective, and checking it."""
