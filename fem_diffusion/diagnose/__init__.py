"""Whether a fitted model describes the data, and what to try if it does not."""
