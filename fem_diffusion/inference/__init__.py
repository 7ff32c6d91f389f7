"""From likelihood to estimates: fitting, intervals, posteriors, batch runs and results files."""
