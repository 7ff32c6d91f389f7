"""The solver between sites: the landscape is eliminated once, and what is left is small and dense."""
