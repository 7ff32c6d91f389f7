"""The log-likelihood of a model's coefficients, behind one interface."""
