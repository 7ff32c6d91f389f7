# fem-diffusion for R. The value of this script is the package; see docs/r.md.
#
# reticulate's own conversion of a data frame turns a logical NA into TRUE or FALSE, moves clock times to UTC, and drops
# an sf layer's coordinate system. So values cross as plain lists, which values.py reads and writes.

local({
  values <- reticulate::import("fem_diffusion.r.values", convert = FALSE)
  shapely <- reticulate::import("shapely", convert = FALSE)
  numpy <- reticulate::import("numpy", convert = FALSE)
  calls <- reticulate::import("fem_diffusion.r.calls")

  signalled <- function(text, classes, ...) {
    structure(list(message = text, call = NULL, ...), class = c(classes, "condition"))
  }
  refuse <- function(text, problems = text) stop(signalled(text, c("fd_input_error", "error"), problems = problems))

  # From R to Python ---------------------------------------------------------------------------------------------------

  in_metres <- function(x, name) {
    for (unit in c("m", "m^2", "1")) {
      converted <- tryCatch(units::set_units(x, unit, mode = "standard"), error = function(error) NULL)
      if (!is.null(converted)) return(structure(as.numeric(converted), unit = unit))
    }
    refuse(sprintf("%s: is not a length or an area. Give plain numbers, in the study's own units.", name))
  }

  # A zone that the user has named goes with the clock, so that tables in different zones agree. The session's zone
  # says nothing of the field work, and UTC is what readr and readxl call any clock.
  clock_text <- function(x) {
    text <- format(x, "%Y-%m-%d %H:%M:%S")
    zone <- c(attr(x, "tzone"), "")[1]
    only_dates <- all(endsWith(text, " 00:00:00"), na.rm = TRUE)
    if (only_dates || zone %in% c("", "UTC", "GMT")) return(sub(" 00:00:00$", "", text))
    format(as.POSIXct(x), "%Y-%m-%d %H:%M:%S%z")
  }

  # Dates and times become the text that R prints, so they keep their own clock.
  bare <- function(x, name) {
    if (inherits(x, "Date")) return(format(x, "%Y-%m-%d"))
    if (inherits(x, "POSIXt")) return(clock_text(x))
    if (inherits(x, c("factor", "hms", "integer64"))) return(enc2utf8(as.character(x)))
    if (inherits(x, "units")) return(as.vector(in_metres(x, name)))
    if (is.character(x)) return(enc2utf8(as.character(x)))
    as.vector(unclass(x))
  }

  as_wkb <- function(shapes) {
    packed <- sf::st_as_binary(sf::st_zm(shapes))
    lapply(unname(unclass(packed)), function(bytes) paste(bytes, collapse = ""))
  }

  cells_of <- function(column, name) {
    if (inherits(column, "sfc")) return(as_wkb(column))
    if (NCOL(column) != 1 || (is.list(column) && !inherits(column, "POSIXt"))) {
      refuse(sprintf("The column '%s' holds lists or a matrix. Drop it, or split it into plain columns.", name))
    }
    cells <- as.list(unname(bare(column, sprintf("The column '%s'", name))))
    cells[as.vector(is.na(column))] <- list(NULL)
    cells
  }

  send_table <- function(table) {
    columns <- as.list(table)
    crs <- NULL
    drawn <- names(columns)[vapply(columns, inherits, TRUE, "sfc")]
    if (length(drawn)) {
      active <- c(attr(table, "sf_column"), drawn)[1]
      columns <- columns[!names(columns) %in% setdiff(drawn, active)]
      if (!is.na(sf::st_crs(columns[[active]]))) crs <- sf::st_crs(columns[[active]])$wkt
      names(columns)[names(columns) == active] <- "geometry"
    }
    kind_of <- function(x) {
      if (inherits(x, "units")) return(paste0("unit:", attr(in_metres(x, "A column"), "unit")))
      if (inherits(x, "difftime") && !inherits(x, "hms")) return(paste0("unit:", attr(x, "units")))
      if (inherits(x, "sfc")) "geometry" else if (is.factor(x)) "factor" else "plain"
    }
    cells <- Map(cells_of, columns, names(columns))
    values$table_from_r(as.list(enc2utf8(names(columns))), unname(cells), unname(lapply(columns, kind_of)), crs)
  }

  # R's 1000 is a double, where Python may want a count. NA must not pass for an argument that was left out.
  send_one <- function(x) {
    if (is.na(x)) return(NaN)
    if (is.double(x) && abs(x) <= .Machine$integer.max && x == round(x)) return(as.integer(x))
    if (is.character(x) && startsWith(x, "~/")) path.expand(x) else x
  }

  send <- function(x) {
    if (is.null(x) || inherits(x, "python.builtin.object")) return(x)
    if (inherits(x, "fd_object")) return(held_by(x))
    if (inherits(x, "formula")) return(paste(trimws(deparse(x)), collapse = " "))
    if (is.data.frame(x)) return(send_table(x))
    if (inherits(x, "sfc")) return(send_table(sf::st_sf(geometry = x)))
    if (inherits(x, "sfg")) return(shapely$from_wkb(as_wkb(sf::st_sfc(x))[[1]]))
    if (inherits(x, c("SpatRaster", "RasterLayer", "stars", "SpatVector", "Spatial", "capthist", "traps")) || isS4(x)) {
      refuse(sprintf("A %s cannot be passed. Save it to a file, and give the file's name.", class(x)[1]))
    }
    if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
    if (is.list(x)) return(lapply(x, send))
    if (!is.atomic(x)) refuse(sprintf("An object of class %s cannot be passed.", class(x)[1]))
    if (is.matrix(x)) {
      rows <- lapply(seq_len(nrow(x)), function(row) lapply(unname(x[row, ]), send_one))
      return(numpy$array(rows))
    }
    items <- lapply(unname(bare(x, "An argument")), send_one)
    if (length(items) == 1 && is.null(names(x))) items[[1]] else stats::setNames(items, names(x))
  }

  # From Python to R ---------------------------------------------------------------------------------------------------

  receive_vector <- function(packed) {
    cells <- unlist(packed[["cells"]])
    if (packed[["type"]] == "geometry") return(sf::st_as_sfc(structure(as.list(cells), class = "WKB"), EWKB = TRUE))
    x <- as.vector(cells, packed[["type"]])
    x[unlist(packed[["missing"]])] <- NA
    stats::setNames(x, unlist(packed[["names"]]))
  }

  receive <- function(packed) {
    items <- function() stats::setNames(lapply(packed[["items"]], receive), unlist(packed[["names"]]))
    x <- switch(packed[["kind"]],
      null = NULL,
      vector = receive_vector(packed),
      list = items(),
      table = structure(items(), class = "data.frame", row.names = seq_len(packed[["rows"]])),
      object = refer_to(packed[["held"]])
    )
    if (length(packed[["shape"]]) > 1) dim(x) <- unlist(packed[["shape"]])
    x
  }

  say <- function(line) message(line)

  finish <- function(outcome) {
    for (i in seq_along(outcome[["warnings"]])) {
      kind <- outcome[["kinds"]][[i]]
      warning(signalled(outcome[["warnings"]][[i]], c(paste0("fd_", kind), "fd_warning", "warning"), kind = kind))
    }
    if (!is.null(outcome[["error"]])) refuse(outcome[["error"]], unlist(outcome[["problems"]]))
    x <- receive(outcome[["value"]])
    if (is.null(x)) invisible(x) else x
  }

  # Studies, fits and the like stay in Python, and R refers to them ---------------------------------------------------

  held_by <- function(x) {
    held <- attr(x, "held")
    if (reticulate::py_is_null_xptr(held)) {
      refuse("R cannot store this object. Keep a fit with fit$save(FILE), and open it with fd$Fit$load(FILE).")
    }
    held
  }

  refer_to <- function(held) {
    call <- function(...) {
      arguments <- list(...)
      named <- if (is.null(names(arguments))) character(length(arguments)) else names(arguments)
      finish(held_by(x)$call(as.list(named), lapply(unname(arguments), send), say))
    }
    x <- structure(if (held$is_callable()) call else new.env(), held = held, class = "fd_object")
    x
  }

  attribute <- function(x, name) finish(held_by(x)$get(name, say))
  completions <- function(x, pattern = "") grep(pattern, unlist(held_by(x)$names()), value = TRUE)
  show <- function(x, ...) {
    cat(held_by(x)$text(), "\n", sep = "")
    invisible(x)
  }
  .S3method("$", "fd_object", attribute)
  .S3method("[[", "fd_object", attribute)
  .S3method("names", "fd_object", function(x) completions(x))
  .S3method("summary", "fd_object", function(object, ...) object)
  .S3method("print", "fd_object", show)
  registerS3method(".DollarNames", "fd_object", completions, envir = asNamespace("utils"))

  receive(calls$package())
})
