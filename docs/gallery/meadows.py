"""Meadows searched by net

Butterflies were marked in 14 meadows, which were searched on most days for a month. How far do they move, how long do
they live, and do they turn back at a meadow's edge? The study is simulated, at the size of Ovaskainen's (2004), with
D = 94,000 m² a day, mu = 0.1 a day and k = 0.0087 outside the meadows.
"""

import fem_diffusion as fd

study = fd.Study.example("meadows")
study.plot().savefig("map.png")  # The meadows, and the moves between them

# `cover` tells meadows from the rest of the map, and `intensive` marks the one meadow that was searched harder.
fit = study.fit(k="~ cover", p="~ intensive")
print(fit.estimates)

# Does the edge matter? Without a formula for k, the butterflies cross it freely. The fit check then asks whether the
# better model could have given these recaptures at all.
no_edge = study.fit(p="~ intensive")
check = fit.goodness_of_fit(seed=1)
print(f"AIC {fit.aic:.1f} with edges and {no_edge.aic:.1f} without")
print(f"Goodness of fit: p = {check.p_value:.2f}")

# Where does a butterfly from each meadow spend its life?
days = fit.predict().occupancy()
days.plot().savefig("days.png")  # Days in the natal meadow, in others, and between them

# ## For the paper
D, mu, k = fit.estimates[:3]
outside = days.table["dispersing"].mean() * mu["estimate"]
print(
    f"Butterflies lived for {1 / mu['estimate']:.0f} days on average "
    f"(95% CI {1 / mu['upper']:.0f} to {1 / mu['lower']:.0f}). "
    f"They were {1 / k['estimate']:.0f} times ({1 / k['upper']:.0f} to {1 / k['lower']:.0f}) "
    f"as dense just inside a meadow as just outside (ΔAIC = {no_edge.aic - fit.aic:.0f} against "
    f"no edge response), yet spent {outside:.0%} of their lives outside the searched meadows."
)
