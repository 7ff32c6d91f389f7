"""The public classes: thin fronts for the stages below."""
