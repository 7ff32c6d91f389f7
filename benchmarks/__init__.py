"""Timings, as ratios to a baseline in the same run, and slow statistical validation."""
