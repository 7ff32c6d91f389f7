"""Plane geometry that reading a map and meshing it both need. It knows nothing of files or studies."""
