# One likelihood by the installed package Jsmm: of the simulated study `meadows`, or of the real `moths`.
#
#     Rscript benchmarks/peer.R STUDY FOLDER LARGEST_TRIANGLE SMALLEST_ANGLE SITE_EDGE STEP
#
# The last four are in square metres, degrees, metres and days. It prints the version, the nodes, the log-likelihood,
# and the processor seconds of the likelihood alone. peer.py runs it.

arguments <- commandArgs(trailingOnly = TRUE)
study_name <- arguments[1]
in_study <- function(name) file.path(arguments[2], name)
largest_triangle <- as.numeric(arguments[3])
smallest_angle <- as.numeric(arguments[4])
site_edge <- as.numeric(arguments[5])
step <- as.numeric(arguments[6])

as_day <- function(date) as.numeric(as.Date(date))
by_day <- function(name) transform(read.csv(in_study(name)), day = as_day(time))
habitats <- sf::read_sf(in_study("habitats.geojson"))
sites <- sf::read_sf(in_study("sites.geojson"))

# Jsmm's mesh. The map goes in as rings without holes: the outline, the habitats from the largest down, then the sites.
# Short edges on the sites' outlines make the mesh fine where the density is steep.
mesh_of <- function(ground) {
  filled <- function(shapes) sf::st_sfc(lapply(shapes, function(shape) sf::st_polygon(shape[1])))
  rings <- filled(sf::st_cast(sf::st_cast(sf::st_geometry(ground), "MULTIPOLYGON"), "POLYGON"))
  rings <- rings[order(sf::st_area(rings), decreasing = TRUE)]
  outlines <- filled(sf::st_geometry(sites))
  if (is.finite(site_edge)) outlines <- sf::st_segmentize(outlines, site_edge)
  OUTLINE <- 1
  INSIDE <- 2
  map <- sf::st_sf(
    id = c(OUTLINE, rep(INSIDE, length(rings) + nrow(sites))),
    id_location = c(0, rep(0, length(rings)), seq_len(nrow(sites))),
    geometry = c(rings[1], rings, outlines)
  )
  Jsmm::jsmm_add_triangulation(map, max_t_area = largest_triangle, min_t_angle = smallest_angle)
}

# 1 for each triangle outside the reference habitat, and 0 for each inside. A site may span both.
outside_of <- function(reference, domain) {
  centres <- sf::st_centroid(sf::st_geometry(domain$polygon))
  shapes <- sf::st_set_crs(sf::st_geometry(habitats)[habitats$habitat == reference], NA)
  as.numeric(lengths(sf::st_intersects(centres, shapes)) == 0)
}

triangles_of_sites <- function(domain) {
  lapply(seq_len(nrow(sites)), function(site) which(domain$polygon$id_location == site))
}

# Jsmm's model of one species. An animal's first capture is its release, and each later one lets it go again.
# `released` and `caught` hold the day and site of each row of the effort's releases and captures.
model_of <- function(domain, effort, released, caught, covariates, formulas) {
  captures <- by_day("captures.csv")
  captures <- captures[order(captures$day), ]
  animal <- match(captures$individual, unique(captures$individual))
  again <- duplicated(animal)
  row_in <- function(events) match(paste(captures$day, captures$site), paste(events$day, events$site))
  releases <- cbind(species = 1, event = row_in(released)[!again])
  recaptures <- cbind(animal = animal[again], event = row_in(caught)[again], let_go = 1)
  stopifnot(!anyNA(releases), !anyNA(recaptures))
  Jsmm::merge_rc_data(Jsmm::jsmm(
    domain = domain, observation_effort = effort, releases = releases, captures = recaptures,
    cov_data = covariates, ns = 1, model_formula = formulas
  ))
}

meadows <- function() {
  domain <- mesh_of(habitats[habitats$habitat != "meadow", ]) # the meadows are the sites
  searches <- by_day("searches.csv")
  first_day <- min(searches$day)
  searched <- list(location = match(searches$site, sites$site), time = searches$day - first_day)

  # Activity holds for a whole day, while Jsmm draws a line between the values that it is given. So where the activity
  # changes overnight, the old value is given once more a moment before.
  MOMENT <- 1e-5
  AT_REST <- 1e-9 # stands for an activity of 0, which has no log
  activity <- by_day("activity.csv")
  changes <- which(diff(activity$activity) != 0)
  knots <- data.frame(
    time = c(activity$day, activity$day[changes + 1] - MOMENT) - first_day,
    log_activity = log(pmax(c(activity$activity, activity$activity[changes]), AT_REST))
  )
  knots <- knots[order(knots$time), ]

  effort <- list(method = "ICP", locations = triangles_of_sites(domain), releases = searched, captures = searched)
  covariates <- list(
    e_data = data.frame(in_matrix = outside_of("meadow", domain)),
    t_data = knots["log_activity"],
    t_data_times = knots$time,
    obs_data = data.frame(intensive = as.numeric(sites$intensive[searched$location] == "yes"))
  )
  formulas <- list(diffusion = ~log_activity, mortality = ~1, habitat_preference = ~in_matrix, observation = ~intensive)

  # The values of values.json, on the link scales. The coefficient 1 makes D proportional to the activity.
  values <- list(
    diffusion = cbind(log(94000), 1),
    mortality = cbind(log(0.1)),
    habitat_preference = cbind(log(0.0087)),
    observation = cbind(qlogis(0.34), qlogis(0.57) - qlogis(0.34))
  )
  list(model = model_of(domain, effort, searches, searches, covariates, formulas), values = values)
}

moths <- function() {
  domain <- mesh_of(habitats)
  traps <- transform(read.csv(in_study("traps.csv")), opened = as_day(start), day = as_day(end))
  first_day <- min(traps$day)
  nights <- traps[traps$opened >= first_day, ] # no marked moth was at large on the night before

  effort <- list(
    method = "CCP",
    locations = triangles_of_sites(domain),
    releases = list(location = match(traps$site, sites$site), time = traps$day - first_day),
    captures = list(location = match(nights$site, sites$site), time = cbind(nights$opened, nights$day) - first_day)
  )
  covariates <- list(e_data = data.frame(in_farmland = outside_of("forest", domain)))
  formulas <- list(diffusion = ~1, mortality = ~1, habitat_preference = ~in_farmland, observation = ~1)

  # MOTHS_VALUES of peer.py, on the log scale.
  values <- list(
    diffusion = cbind(log(83700)),
    mortality = cbind(log(0.142)),
    habitat_preference = cbind(log(0.34)),
    observation = cbind(log(2.9))
  )
  list(model = model_of(domain, effort, traps, nights, covariates, formulas), values = values)
}

study <- list(meadows = meadows, moths = moths)[[study_name]]()
spent <- system.time(found <- Jsmm::compute_likelihood(study$model, study$values, max_dt = step))
stopifnot(!found$try.error)
cat(
  format(packageVersion("Jsmm")), nrow(study$model$domain$triangulation$node), sprintf("%.4f", found$log.likelihood.sp),
  spent[["user.self"]] + spent[["sys.self"]], "\n"
)
