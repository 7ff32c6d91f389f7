"""Spatial synchrony of census counts (Engen, Lande, Sæther & Bregnballe 2005)."""

from fem_diffusion.census.synchrony.analysis import fit_synchrony
from fem_diffusion.census.synchrony.result import SynchronyFit
from fem_diffusion.census.synchrony.simulate import simulate_synchrony
from fem_diffusion.census.synchrony.theory import residual_correlation, residual_scale

__all__ = ["SynchronyFit", "fit_synchrony", "residual_correlation", "residual_scale", "simulate_synchrony"]
