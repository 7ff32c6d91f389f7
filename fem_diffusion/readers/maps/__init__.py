"""Reading habitats and sites from GIS layers, rasters and tables."""

from fem_diffusion.readers.maps.landscape import read_landscape
from fem_diffusion.readers.maps.layers import read_points
from fem_diffusion.readers.maps.offmap import explain_offset, locate

__all__ = ["explain_offset", "locate", "read_landscape", "read_points"]
