"""Next summer's design

In the simulated [meadows](gallery-meadows.md), a butterfly that moves fast and seldom leaves its meadow looks much
like one that moves slowly and often does, so D and k are each uncertain. What should next summer's field work change?
`design` takes this year's fit as the truth, and gives the precision to expect of each plan.
"""

import fem_diffusion as fd

study = fd.Study.example("meadows")
fit = study.fit("A")
between = {"x": 332300, "y": 6831600, "time": "1995-06-25", "animals": 100}
plans = {
    "twice as many": {"animals": 1114},
    "all daily": {"searches": "all"},
    "100 outside": {"releases": [between]},
}
designs = study.design(fit, candidates=plans)
print(designs)
fd.plots.designs(designs).savefig("errors.png")  # The precision of each plan

# ## For the proposal
#
# A standard error of 0.2 on the log scale is about 20% of the estimate.
error = {plan["name"]: plan["estimates"][0]["se"] for plan in designs.designs}
print(
    f"Repeating this year's design would give log D a standard error of {error['as it is']:.2f}. "
    f"Marking twice as many butterflies would make it {error['twice as many']:.2f}, "
    f"searching every meadow daily {error['all daily']:.2f}, and releasing 100 more "
    f"between the meadows {error['100 outside']:.2f}."
)
