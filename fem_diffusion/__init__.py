"""Movement parameters from mark-recapture data, by the diffusion model of Ovaskainen (2004)."""
