"""A grid of pitfall traps

Twenty pitfall traps straddle the edge of a wood. They stay open, and are emptied every third day. Do the beetles keep
to the wood? First comes the field work: the map, the traps, when each was open, and where each beetle was marked.
"""

import pandas as pd
from shapely import box

import fem_diffusion as fd

grid = [(x, y) for x in (-22, -8, 8, 22) for y in range(-30, 31, 15)]
traps = pd.DataFrame(grid, columns=["x", "y"]).assign(site=range(20))
openings = [{"site": s, "start": t, "end": t + 3} for s in range(20) for t in range(0, 21, 3)]
marked = [{"individual": i, "time": 3 + 3 * (i % 3), "site": i % 20} for i in range(400)]
plan = fd.Study(
    habitats={"wood": box(-90, -90, 0, 90), "field": box(0, -90, 90, 90)},
    sites={"file": traps, "radius": 2},  # a beetle within 2 m of a trap may fall in
    traps=openings,
    captures=marked,
    time_unit="day",
    landscape={"reference": "wood"},
)

# The recaptures are simulated. With your own, pass them all as `captures` and leave this step out.
study = plan.simulate(D=30, mu=0.05, k={"field": 0.3}, rate=2, seed=1)
figure = study.plot()
figure.axes[0].set(xlim=(-45, 45), ylim=(-38, 38))
figure.savefig("map.png")  # The traps on both sides of the edge, and the moves

# A trap that stays open has a `rate` of capture, where a search has a probability. The rate depends on the radius
# that you assumed, so the fit also gives `rate*area`: the ground that a trap clears of beetles in a day.
fit = study.fit(k="~ habitat")
print(fit)

# ## For the paper
row = {row["parameter"]: row for row in fit.estimates}
print(
    "Beetles spread with a diffusion coefficient of "
    "{estimate:.0f} m² a day (95% CI {lower:.0f} to {upper:.0f}).".format(**row["D"]),
    "At the wood's edge their density on the field side was "
    "{estimate:.0%} ({lower:.0%} to {upper:.0%}) of that on the wood side.".format(**row["k"]),
)
