# Fits stats::arima, at its defaults, to the series on each line of standard input.
# Arguments: p d q P D Q period. Prints the wall and CPU seconds spent fitting, then for
# each series its log-likelihood, variance and coefficients, or "failed".
orders <- as.integer(commandArgs(trailingOnly = TRUE))
seasonal <- list(order = orders[4:6], period = max(orders[7], 1))
ys <- lapply(strsplit(readLines("stdin"), " "), as.numeric)

fit <- function(y) tryCatch({
  result <- suppressWarnings(arima(y, order = orders[1:3], seasonal = seasonal))
  c(result$loglik, result$sigma2, result$coef)
}, error = function(e) NULL)

for (i in 1:3) fit(ys[[1]])  # R compiles a function to byte code on its second call.
spent <- system.time(fits <- lapply(ys, fit))

cat(spent[["elapsed"]], spent[["user.self"]] + spent[["sys.self"]], "\n")
for (values in fits) cat(if (is.null(values)) "failed" else sprintf("%.17g", values), "\n")
