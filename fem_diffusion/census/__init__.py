"""Dispersal and synchrony from census counts."""
