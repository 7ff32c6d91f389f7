"""Counts, with no marks

Eight ponds lie round a lake, and each is counted once a generation. Nothing is marked. Dispersal evens out the
differences between neighbours, so the counts alone say something of it, if the series is long. These are simulated: a
fifth of the animals disperse, and each count has an error.
"""

import fem_diffusion as fd
from fem_diffusion import census

ring = census.Connectivity.ring(8)
counts = census.simulate_dispersal(ring, a=0.7, m=0.2, censuses=200, counting_error=4, seed=1)
fit = census.fit_dispersal(counts, ring)
print(fit)

# In the middle panel, each point is one pattern of differences between the ponds, from the finest on the left to the
# broadest. Its height says how much of it lasts to the next count. Without dispersal the points would lie level.
fd.plots.census_dispersal(fit).savefig("patterns.png")  # Fine patterns fade sooner than broad ones

# Do the animals go to the neighbouring ponds, or to any pond alike (`island`)?
print(census.compare_connectivities(counts, ["ring", "island"]))

# ## For the paper
print(
    f"Allowing for counting error, {fit.m:.0%} of the animals moved to a neighbouring pond "
    f"in each generation (95% CI {fit.m_lower:.0%} to {fit.m_upper:.0%})."
)
