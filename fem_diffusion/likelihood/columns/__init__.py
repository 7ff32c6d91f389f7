"""The solver that serves every design: one density on the whole map for each release, advanced step by step."""
