"""Stayers and movers

Some butterflies hardly leave their meadow and others range widely, and nothing in the notebook tells them apart. This
study is simulated: 65% of the animals have D = 6,000 m² a day, and the rest 80,000. Start as you would with real data,
with one D for all, and let the fit check say what is wrong.
"""

from textwrap import fill

import fem_diffusion as fd

study = fd.Study.example("mixed")
alike = study.fit(k="~ cover")
for warning in alike.goodness_of_fit(seed=1).warnings:
    print(fill(warning, 90))

# With `classes = 2`, each animal belongs for life to one of two unseen classes, which formulas name as `class`.
# Class 1 is the less mobile.
fit = study.fit(classes=2, D="~ class", k="~ cover")
print(fit.estimates)
print(f"AIC {fit.aic:.1f} with two classes and {alike.aic:.1f} with one")
print(f"Goodness of fit: p = {fit.goodness_of_fit(seed=1).p_value:.2f}")

# Each animal gets a chance of being a mover. A few recaptures seldom settle it.
chance = fit.classes["2"].plot.hist(bins=20, xlabel="Chance of being a mover", ylabel="Animals")
chance.figure.savefig("chances.png")  # Some are plainly stayers or movers, and many could be either

# ## For the paper
stayers, movers = (row for row in fit.estimates if row["parameter"] == "D")
share = [row for row in fit.estimates if row["parameter"] == "share"][-1]
print(
    f"Two classes of mobility fitted better than one (ΔAIC = {alike.aic - fit.aic:.0f}). Movers",
    "made up {estimate:.0%} of those marked (95% CI {lower:.0%} to {upper:.0%}),".format(**share),
    f"and their D was {movers['estimate'] / stayers['estimate']:.0f} times the stayers'.",
)
