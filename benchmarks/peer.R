# One likelihood of the simulated study `meadows` at its true values, by the installed package Jsmm.
#
#     Rscript benchmarks/peer.R FOLDER LARGEST_TRIANGLE SITE_EDGE STEP
#
# These are in square metres, metres and days. It prints the version, the nodes, the log-likelihood, and the processor
# seconds of the likelihood alone. peer.py runs it.

arguments <- commandArgs(trailingOnly = TRUE)
in_study <- function(name) file.path(arguments[1], name)
largest_triangle <- as.numeric(arguments[2])
site_edge <- as.numeric(arguments[3])
step <- as.numeric(arguments[4])

habitats <- sf::read_sf(in_study("habitats.geojson"))
sites <- sf::read_sf(in_study("sites.geojson"))
by_day <- function(name) transform(read.csv(in_study(name)), day = as.numeric(as.Date(time)))
captures <- by_day("captures.csv")
searches <- by_day("searches.csv")
activity <- by_day("activity.csv")
first_day <- min(searches$day)

# The map goes in as rings without holes, the outer one first, and each lies on top of those before it. The meadows are
# the sites, and the short edges of their outlines make the mesh fine where the density is steep.
filled <- function(shapes) sf::st_sfc(lapply(shapes, function(shape) sf::st_polygon(shape[1])))
parts <- sf::st_cast(sf::st_cast(sf::st_geometry(habitats)[habitats$habitat != "meadow"], "MULTIPOLYGON"), "POLYGON")
rings <- filled(parts)
rings <- rings[order(sf::st_area(rings), decreasing = TRUE)]
OUTLINE <- 1
MEADOW <- 2
MATRIX <- 3
map <- sf::st_sf(
  id = c(OUTLINE, rep(MATRIX, length(rings)), rep(MEADOW, nrow(sites))),
  id_location = c(0, rep(0, length(rings)), seq_len(nrow(sites))),
  geometry = c(rings[1], rings, sf::st_segmentize(filled(sf::st_geometry(sites)), site_edge))
)
domain <- Jsmm::jsmm_add_triangulation(map, max_t_area = largest_triangle, min_t_angle = 30)

# An animal's first capture is its release. Each later one names a search, and lets the animal go again.
captures <- captures[order(captures$day), ]
animal <- match(captures$individual, unique(captures$individual))
search <- match(paste(captures$day, captures$site), paste(searches$day, searches$site))
again <- duplicated(animal)
searched <- list(location = match(searches$site, sites$site), time = searches$day - first_day)
triangles_of_sites <- lapply(seq_len(nrow(sites)), function(site) which(domain$polygon$id_location == site))

# Activity holds for a whole day, while Jsmm draws a line between the values that it is given. So where the activity
# changes overnight, the old value is given once more a moment before.
MOMENT <- 1e-5
AT_REST <- 1e-9 # stands for an activity of 0, which has no log
changes <- which(diff(activity$activity) != 0)
knots <- data.frame(
  time = c(activity$day, activity$day[changes + 1] - MOMENT) - first_day,
  log_activity = log(pmax(c(activity$activity, activity$activity[changes]), AT_REST))
)
knots <- knots[order(knots$time), ]

model <- Jsmm::merge_rc_data(Jsmm::jsmm(
  domain = domain,
  observation_effort = list(method = "ICP", locations = triangles_of_sites, releases = searched, captures = searched),
  releases = cbind(species = 1, search = search[!again]),
  captures = cbind(animal = animal[again], search = search[again], let_go = 1),
  cov_data = list(
    e_data = data.frame(in_matrix = as.numeric(domain$polygon$id == MATRIX)),
    t_data = knots["log_activity"],
    t_data_times = knots$time,
    obs_data = data.frame(intensive = as.numeric(sites$intensive[searched$location] == "yes"))
  ),
  ns = 1,
  model_formula = list(
    diffusion = ~log_activity, mortality = ~1, habitat_preference = ~in_matrix, observation = ~intensive
  )
))

# The values of values.json, on the link scales. The coefficient 1 makes D proportional to the activity.
truth <- list(
  diffusion = cbind(log(94000), 1),
  mortality = cbind(log(0.1)),
  habitat_preference = cbind(log(0.0087)),
  observation = cbind(qlogis(0.34), qlogis(0.57) - qlogis(0.34))
)
spent <- system.time(found <- Jsmm::compute_likelihood(model, truth, max_dt = step))
cat(
  format(packageVersion("Jsmm")), nrow(domain$triangulation$node), sprintf("%.4f", found$log.likelihood.sp),
  spent[["user.self"]] + spent[["sys.self"]], "\n"
)
