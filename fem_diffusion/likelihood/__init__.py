"""The likelihood of capture histories: one animal at a time, batched, and reduced."""
