"""Simulated field work: from the finite-element model, and from an independent random walk."""
