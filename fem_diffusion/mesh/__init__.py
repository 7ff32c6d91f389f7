"""Triangles that follow the map, and their refinement."""
