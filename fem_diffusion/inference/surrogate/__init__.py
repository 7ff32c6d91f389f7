"""Smooth functions through a few hundred values of the true likelihood, for work that needs many thousands."""
