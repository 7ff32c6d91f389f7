"""Reading habitats and sites from GIS layers, rasters and tables. The way in is `landscape.read_landscape`."""
