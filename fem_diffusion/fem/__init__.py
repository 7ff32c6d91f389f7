"""Finite elements: shape functions, matrices and time steps."""
