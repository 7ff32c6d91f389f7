"""From rates to the log-likelihood: one animal as in the paper, two fast solvers, and the control of their error."""
