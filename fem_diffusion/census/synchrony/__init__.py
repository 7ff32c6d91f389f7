"""Spatial synchrony of census counts (Engen, Lande, Sæther & Bregnballe 2005)."""

from fem_diffusion.census.synchrony.theory import residual_correlation, residual_scale

__all__ = ["residual_correlation", "residual_scale"]
