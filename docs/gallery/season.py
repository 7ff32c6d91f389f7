"""A season in a grid of plots

Sixteen plots of one hectare are searched within a wide grassland. This study is simulated: 40 butterflies emerge on
each hectare, males have D = 6,000 m² a day and females 2,000, and mortality rises through the season. The script
`scripts/paper/fritillaries.py` does the same for real records.
"""

import numpy as np
import pandas as pd
from shapely import LineString, box

import fem_diffusion as fd

rng = np.random.default_rng(1)
plots = {f"{'ABCD'[i]}{j + 1}": box(200 * i, 200 * j, 200 * i + 100, 200 * j + 100) for i in range(4) for j in range(4)}
count = 40 * 900
place = rng.uniform(-1150, 1850, (count, 2))
sex = rng.choice(["female", "male"], count)
emerges = rng.integers(1, 13, count)
alive = np.ones(count, bool)
rows = []
for day in range(1, 21):
    out = alive & (emerges <= day)
    in_plot = ((place >= 0) & (place < 700) & (place % 200 < 100)).all(axis=1)
    for animal in np.flatnonzero(out & in_plot & (rng.random(count) < 0.35)) if day % 2 else ():
        i, j = (place[animal] // 200).astype(int)
        rows.append((animal, day, f"{'ABCD'[i]}{j + 1}", sex[animal]))
    place += rng.normal(size=place.shape) * (out * np.sqrt(2 * np.where(sex == "male", 6000, 2000)))[:, None]
    alive &= ~out | (rng.random(count) < np.exp(-0.04 * np.exp(0.11 * day)))
captures = pd.DataFrame(rows, columns=["individual", "time", "site", "sex"])

# All that only makes up the captures. With your own, begin here.
study = fd.Study(
    habitats={"grass": box(-1150, -1150, 1850, 1850)}, sites=plots, captures=captures, searches="all", time_unit="day"
)
fit = study.fit(D="~ sex", mu="~ time")
print(*fit.effects().sentences, sep="\n")

# Many more butterflies pass through the plots than emerge in them. The total for a reserve of 200 ha assumes that it is
# like the plots.
numbers = fit.abundance(by="sex", area=200)
print(pd.DataFrame({"in the plots": numbers.total, "a hectare": numbers.area["per_hectare"]}).round())
numbers.plot().savefig("numbers.png")  # The numbers rise and fall, and none emerge after day 13

# The population mixes the sexes, and lives through the fitted season from the first day.
population = study.with_mesh(tolerance=0.4).predict(fit, population=True)
kernel = population.distances([100, 250, 500, 750, 1000])
kernel.plot().savefig("kernel.png")  # The predicted kernel lies well above the observed moves
print(population.patches().table[["site", "emigration", "immigrants", "loss"]].head(6).round(3))

# The data hold no road, so its k is an assumption.
road = population.scenario(paint={"road": LineString([(350, -1150), (350, 1850)])}, width=20, k={"road": 0.02})
change = road.summary()
change.plot().savefig("road.png")  # The change in each plot's immigrants

# ## For the paper
far = kernel.related["overall"].set_index("distance").loc[500]
settled = change.table.set_index("quantity").loc["settled"]
print(
    "The reserve produced {estimate:,.0f} butterflies (95% CI {lower:,.0f} to {upper:,.0f}).".format(**numbers.area),
    f"Of those that emerged first, {far.beyond:.0%} ({far.beyond_lower:.0%} to {far.beyond_upper:.0%}) died",
    "over 500 m away. A road would change the share that ends in another plot",
    f"from {settled.before:.1%} to {settled.after:.1%}.",
)
