"""A dust release in wind

Three thousand flies are dusted with one colour and released at a point. Sticky traps round it are emptied daily. No
fly can be told from another, and none is released again, so the data are counts. How far does the wind carry them?
"""

import numpy as np
import pandas as pd
from shapely import box

import fem_diffusion as fd

rings = [r * np.exp(2j * np.pi * (i + r / 120) / 8) for r in (60, 120, 200) for i in range(8)]
traps = pd.DataFrame({"site": range(24), "x": np.real(rings), "y": np.imag(rings)})
plan = fd.Study(
    habitats={"orchard": box(-600, -600, 700, 600)},
    sites={"file": traps, "radius": 8},
    traps={"start": range(6), "end": range(1, 7)},  # the same for every trap
    releases=[{"batch": "pink", "time": 0, "count": 3000, "x": 0, "y": 0}],
    captures=[{"batch": "pink", "time": 1, "site": 0, "count": 1}],
    time_unit="day",
)

# The catches are simulated, in a wind from the west-south-west. Your own go in `captures`, with the columns above.
study = plan.simulate(D=2500, mu=0.2, rate=3, drift_x=30, drift_y=10, seed=1)
caught = study.captures["site"].value_counts().reindex(traps["site"].astype(str), fill_value=0)
ax = traps.plot.scatter("x", "y", s=6 * caught.to_numpy(), xlabel="East (m)", ylabel="North (m)")
ax.plot(0, 0, "k*")
ax.set(aspect=1, title="Each trap's catch, by area, round the release")
ax.figure.savefig("catches.png")  # The traps downwind of the release caught more flies

# `drift_x` and `drift_y` are the velocity towards the east and the north. They are 0 unless you give them a formula.
calm = study.fit()
windy = study.fit(drift_x="~ 1", drift_y="~ 1")
print(windy.estimates)
print(f"AIC {windy.aic:.1f} with drift and {calm.aic:.1f} without")

# ## For the paper
row = {row["parameter"]: row for row in windy.estimates}
print(
    "Flies drifted {estimate:.0f} m a day to the east (95% CI {lower:.0f} to {upper:.0f})".format(**row["drift_x"]),
    "and {estimate:.0f} m ({lower:.0f} to {upper:.0f}) to the north".format(**row["drift_y"]),
    f"(ΔAIC = {calm.aic - windy.aic:.0f} against no drift). The cloud spread with D =",
    "{estimate:,.0f} m² a day ({lower:,.0f} to {upper:,.0f}).".format(**row["D"]),
)
