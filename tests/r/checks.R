# What R users hand over and get back. test_r.py runs this after scripts/r/fit_study.R, whose objects it uses.

check <- function(name, passed) {
  outcome <- tryCatch(isTRUE(passed), error = conditionMessage)
  cat("CHECK", name, if (isTRUE(outcome)) "passed" else paste("failed", gsub("\n", " ", outcome)), "\n")
}
refusal <- function(call) tryCatch(call, fd_input_error = conditionMessage)
with_captures <- function(table, ...) {
  fd$Study(habitats = habitats, sites = sites, captures = table, searches = searches, ...)
}
reference <- jsonlite::read_json(file.path(folder, "expected.json"))
expected <- function(key) vapply(reference$fits$A$estimates, `[[`, 0, key)
truth <- list(
  D = 94000, mu = 0.1, k = c(meadow = 1, open = 0.0087, forest = 0.0087), p = setNames(c(0.57, rep(0.34, 13)), 1:14)
)

check("estimates", {
  is.data.frame(estimates) && identical(estimates$intensive, c(NA, NA, NA, "no", "yes")) &&
    all(abs(estimates$estimate / expected("estimate") - 1) < 0.03) && abs(fit[["loglik"]] - reference$fits$A$loglik) < 0.1
})
check("draws", {
  medians <- summarise_draws(draws, "median")$median[1:5]
  nchains(draws) == sampled$chains && all(abs(medians / expected("estimate") - 1) < 0.1) &&
    all(abs(medians / sampled$estimates$estimate - 1) < 1e-3)
})
check("degrees", {
  turned <- fd$Study(
    habitats = st_transform(habitats, 4326), sites = st_transform(sites, 3857),
    captures = tibble::as_tibble(captures), searches = searches, activity = activity
  )
  abs(turned$loglik(truth) - reference$loglik) < 0.1
})
check("points", {
  places <- st_point_on_surface(st_geometry(sites))[match(captures$site, sites$site)]
  points <- st_transform(st_sf(captures[c("individual", "time")], place = places), 4326)
  stale <- cbind(points, setNames(as.data.frame(st_coordinates(places)), c("x", "y")))
  degrees_too <- cbind(st_transform(points, 3067), setNames(as.data.frame(st_coordinates(points)), c("lon", "lat")))
  same <- function(layer) identical(with_captures(layer)$captures$site, study$captures$site)
  same(points) && same(stale) && same(degrees_too)
})
check("clock", {
  late <- transform(captures, time = as.POSIXct(paste(time, "00:30"), tz = "Europe/Helsinki"), site = as.double(site))
  identical(with_captures(late)$captures, study$captures)
})
check("zones", {
  # Half past midnight in Helsinki is the evening before in Stockholm.
  moments <- function(dates, zone) structure(as.POSIXct(paste(dates, "00:30"), tz = "Europe/Helsinki"), tzone = zone)
  two_zones <- fd$Study(
    habitats = habitats, sites = sites, data = list(time_zone = "Europe/Helsinki"),
    captures = transform(captures, time = moments(time, "Europe/Stockholm")),
    searches = transform(searches, time = moments(time, "Europe/Helsinki"))
  )
  identical(substr(two_zones$captures$time, 1, 10), study$captures$time)
})
check("missing", {
  first <- captures$individual == "M0001"
  gaps <- transform(captures,
    age = ifelse(first, NA, 2L), worn = ifelse(first, NA, TRUE), sex = factor(ifelse(first, NA, "f")),
    wing = ifelse(first, NA, 0.1), observer = ifelse(first, NA, "M\u00e4ki")
  )
  read <- with_captures(gaps)$captures
  columns <- c("age", "worn", "sex", "wing", "observer")
  all(is.na(read[columns]) == (read$individual == "M0001")) && "M\u00e4ki" %in% read$observer && 0.1 %in% read$wing
})
check("factors", {
  read <- with_captures(transform(captures, year = factor(2019), mass = 2019L))$captures
  is.character(read$year) && is.numeric(read$mass)
})
check("units", {
  plots <- st_sf(site = sites$site, geometry = st_point_on_surface(st_geometry(sites)))
  plots$area_ha <- units::set_units(0.05, "ha")  # stated twice, and converted once
  abs(st_area(fd$Study(habitats = habitats, sites = plots)$sites[[1]]) / 500 - 1) < 0.01
})
check("errors", {
  gap <- captures
  gap$time[5] <- NA
  gap_in_list <- transform(captures, seen = I(as.list(site)))
  grepl("row 5: 'time' is empty", refusal(with_captures(gap))) && grepl("'seen'", refusal(with_captures(gap_in_list))) &&
    grepl("Did you mean 'estimates'", refusal(fit$estimate)) && is.character(refusal(study$fit(p = NA)))
})
check("warnings", {
  caught <- NULL
  quick <- study$fit(D = truth$D, mu = truth$mu, k = truth$k, p = ~1)
  few <- withCallingHandlers(quick$bootstrap(replicates = 3, seed = 1), fd_few_draws = function(warning) {
    caught <<- warning$kind
    invokeRestart("muffleWarning")
  })
  identical(caught, "few_draws") && "few_draws" %in% names(few$warnings) &&
    ndraws(as_draws_df(few$draws)) == 3 && !"replicate" %in% names(few$draws)
})
check("saving", {
  fit$save(file <- tempfile(fileext = ".h5"))
  identical(fd$Fit$load(file)$estimates, estimates) &&
    grepl("fit$save", refusal(unserialize(serialize(fit, NULL))$aic), fixed = TRUE)
})
