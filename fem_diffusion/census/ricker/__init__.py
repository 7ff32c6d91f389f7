"""Ricker populations coupled by dispersal (Ylikarjula, Alaja, Laakso & Tesar 2000)."""

from fem_diffusion.census.ricker.model import RickerModel
from fem_diffusion.census.ricker.outcomes import Bifurcation, RickerRun

__all__ = ["Bifurcation", "RickerModel", "RickerRun"]
