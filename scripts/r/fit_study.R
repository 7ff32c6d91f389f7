# Fit the simulated study `meadows` from data frames and sf layers, and sample its posterior. See docs/r.md.
#
#     Rscript scripts/r/fit_study.R

library(sf)
library(posterior)
fd <- source(reticulate::import("fem_diffusion.r")$SCRIPT)$value

# Your own maps and tables go here. These come with the package.
folder <- as.character(reticulate::import("fem_diffusion.examples")$folder("meadows"))
habitats <- read_sf(file.path(folder, "habitats.geojson"))
sites <- read_sf(file.path(folder, "sites.geojson"))
captures <- read.csv(file.path(folder, "captures.csv"), colClasses = c(time = "Date"))
searches <- read.csv(file.path(folder, "searches.csv"), colClasses = c(time = "Date"))
activity <- read.csv(file.path(folder, "activity.csv"), colClasses = c(time = "Date"))

study <- fd$Study(
  habitats = habitats, sites = sites, captures = captures, searches = searches, activity = activity,
  landscape = list(covariates = list(cover = c(meadow = "patch", open = "matrix", forest = "matrix")))
)
print(study)
writeLines(study$notes)

fit <- study$fit(k = ~cover, p = ~intensive)
estimates <- fit$estimates
print(estimates, digits = 3)

sampled <- fit$sample(seed = 1)
draws <- as_draws_df(sampled$draws)
print(summarise_draws(draws, "median", "quantile2", "rhat", "ess_bulk"))
