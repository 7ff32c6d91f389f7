"""The dispersal rate from counts, after Schneeberger & Jansen (2006). `fem_diffusion.census` has the public names."""
