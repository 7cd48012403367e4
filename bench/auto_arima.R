# Runs forecast::auto.arima, at its defaults, on the series on each line of standard
# input. Arguments: period horizon. Prints the package's version and the wall and CPU
# seconds spent, then for each series its orders p d q P D Q, its forecasts, and the
# lower and upper ends of their 95% intervals.
suppressMessages(library(forecast))
options <- as.integer(commandArgs(trailingOnly = TRUE))
ys <- lapply(strsplit(readLines("stdin"), " "), as.numeric)

run <- function(y) {
  fit <- suppressWarnings(auto.arima(ts(y, frequency = options[1])))
  future <- forecast(fit, h = options[2], level = 95)
  c(fit$arma[c(1, 6, 2, 3, 7, 4)], future$mean, future$lower, future$upper)
}

invisible(run(ys[[1]]))  # Lazy loading stays off the clock.
spent <- system.time(rows <- lapply(ys, run))

cat(format(packageVersion("forecast")), spent[["elapsed"]],
    spent[["user.self"]] + spent[["sys.self"]], "\n")
for (values in rows) cat(sprintf("%.17g", values), "\n")
