"""A community of thirty species

Three thousand moths of 30 species were marked, and many species were seldom recaptured. Fitted alone, those would say
almost nothing. Fitted together, each borrows from the rest. Do larger species move more? The study is simulated: log D
rises by 0.05 for each millimetre of wingspan, and species scatter round that line with a standard deviation of 0.4.
"""

import numpy as np
import pandas as pd

import fem_diffusion as fd

study = fd.Study.example("community")
print(study.captures.head(3))

# `(1 | species)` is a random effect, written as in R's lme4. The coefficients are on the log scale, or the logit
# scale for p, and describe a typical species.
fit = study.fit(D="~ wingspan + (1 | species)", mu="~ (1 | species)", k="~ cover")
print(pd.DataFrame(fit.coefficients).round(3))

# Each species has its own estimates, in `fit.groups`. Those with few recaptures have wide intervals.
fit.plot().savefig("species.png")  # Each species' D and mu, with 95% intervals

# ## For the paper
#
# `sd(D)` is the spread of the species' log D, beyond what wingspan explains.
slope = next(row for row in fit.coefficients if row["term"] == "wingspan")
gain = np.exp(10 * (slope["estimate"] + np.array([0, -1.96, 1.96]) * slope["se"])) - 1
spread = next(row for row in fit.estimates if row["parameter"] == "sd(D)")
print(
    "Ten millimetres more wingspan raised the diffusion coefficient by {:.0%} (95% CI {:.0%} to {:.0%}).".format(*gain),
    "Species of equal size still differed, with a standard deviation of "
    "{estimate:.2f} ({lower:.2f} to {upper:.2f}) in log D.".format(**spread),
)
