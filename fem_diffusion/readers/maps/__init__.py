"""Reading habitats and sites from GIS layers, rasters and tables."""

from fem_diffusion.readers.maps.landscape import read_landscape

__all__ = ["read_landscape"]
