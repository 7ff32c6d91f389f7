"""GPS positions in one meadow

One meadow is walked every day, and each capture gets a GPS position that is good to about 3 m. There is only one
site, so all that is known of movement lies in the positions. Do the males move more than the females?
"""

import numpy as np
import pandas as pd
from shapely import box

import fem_diffusion as fd

meadow = box(0, 0, 120, 80)
random = np.random.default_rng(1)


def simulated(sex, D, seed):
    """Sixty grasshoppers marked on the first day, and their simulated recaptures."""
    x, y = random.uniform((5, 5), (115, 75), (60, 2)).T
    marked = {"individual": [f"{sex}{i}" for i in range(60)], "time": 1, "x": x, "y": y}
    plan = fd.Study(captures=pd.DataFrame(marked), **field_work)
    return plan.simulate(D=D, mu=0.08, p=0.4, seed=seed).captures.assign(sex=sex)


field_work = {
    "habitats": {"grass": meadow.buffer(80, join_style="mitre")},
    "sites": {"meadow": meadow},
    "searches": [{"time": day, "site": "meadow"} for day in range(1, 8)],
    "position_error": 3,  # without this, x and y would only name the site
    "time_unit": "day",
}
captures = pd.concat([simulated("female", D=40, seed=1), simulated("male", D=120, seed=2)])
captures = captures[["individual", "time", "x", "y", "sex"]]
print(captures.head(4).round(1))

# Any other column of the captures, here `sex`, can stand in a formula.
study = fd.Study(captures=captures, **field_work)
figure = study.plot()
figure.axes[0].set(xlim=(-10, 135), ylim=(-10, 90))
figure.savefig("map.png")  # The captures in the meadow, and the moves between them
fit = study.fit(D="~ sex")
print(fit.estimates)

# The coefficients are on the log scale, as in R, so that of `sex` is the logarithm of a ratio.
effect = next(row for row in fit.coefficients if "sex" in row["term"])
ratio = np.exp(effect["estimate"] + np.array([0, -1.96, 1.96]) * effect["se"])

# ## For the paper
female, male = (np.sqrt(np.pi * row["estimate"]) for row in fit.estimates[:2])
print(
    "The males' diffusion coefficient was {:.1f} times the females' (95% CI {:.1f} to {:.1f}).".format(*ratio),
    f"In one day a male is displaced by {male:.0f} m on average, and a female by {female:.0f} m.",
)
