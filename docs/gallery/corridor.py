"""Would a corridor help?

A manager could clear a strip 30 m wide between two of the simulated [meadows](gallery-meadows.md). Would more
butterflies get from one to the other? A scenario puts the fitted animal on an edited map, and a bootstrap carries the
fit's uncertainty into the answer.
"""

from shapely import LineString

import fem_diffusion as fd

study = fd.Study.example("meadows")
fit = study.fit("A")
butterfly = fit.predict(draws=fit.bootstrap(50, seed=1))  # take 1,000 for a paper

# The data hold no corridor, so its preference k is an assumption. Here it is a tenth of a meadow's, and about ten
# times that of the ground it replaces.
path = LineString([study.sites["3"].centroid, study.sites["4"].centroid])
cleared = butterfly.scenario(paint={"corridor": path}, width=30, k={"corridor": 0.1})
maps = cleared.plot()
west, south, east, north = path.buffer(400).bounds
for panel in maps.axes:
    panel.set(xlim=(west, east), ylim=(south, north))
maps.savefig("maps.png")  # The landscape before and after

# Connectivity is the chance that a butterfly from meadow 3 ever reaches another meadow.
links = cleared.connectivity(release="3").table.set_index("target")
print(links.loc[["1", "2", "4", "5"], ["before", "after", "change_lower", "change_upper"]].round(3))

# ## For the paper
link = links.loc["4"]
print(
    f"If the corridor has a tenth of a meadow's preference, it changes the chance that a "
    f"butterfly from meadow 3 ever reaches meadow 4, {path.length:,.0f} m away, from "
    f"{link.before:.2f} to {link.after:.2f} "
    f"(95% CI of the change {link.change_lower:+.2f} to {link.change_upper:+.2f})."
)
