# Runs forecast::auto.arima, at its defaults, on the series on each line of standard
# input. Arguments: period horizon. Prints the package's version and the CPU seconds
# spent, then for each series its forecasts, and the lower and upper ends of their 95%
# intervals.
suppressMessages(library(forecast))
options <- as.integer(commandArgs(trailingOnly = TRUE))
ys <- lapply(strsplit(readLines("stdin"), " "), as.numeric)

run <- function(y) {
  fit <- suppressWarnings(auto.arima(ts(y, frequency = options[1])))
  future <- forecast(fit, h = options[2], level = 95)
  c(future$mean, future$lower, future$upper)
}

invisible(run(head(ys[[1]], 12)))  # Lazy loading stays off the clock.
spent <- system.time(rows <- lapply(ys, run))

cat(format(packageVersion("forecast")),
    spent[["user.self"]] + spent[["sys.self"]], "\n")
for (values in rows) cat(sprintf("%.17g", values), "\n")
