# Fits StructTS's basic structural model to the monthly series on each line of standard
# input. Prints the seconds spent, and then each series' variances: level, slope,
# seasonal and irregular.
ys <- lapply(strsplit(readLines("stdin"), " "), as.numeric)
fit <- function(y) tryCatch(
  suppressWarnings(StructTS(ts(y, frequency = 12), "BSM"))$coef,
  error = function(e) rep(NaN, 4)
)

for (i in 1:3) fit(ys[[1]])  # R compiles a function to byte code on its second call.
spent <- system.time(fits <- lapply(ys, fit))

cat(spent[["elapsed"]], "\n")
for (values in fits) cat(sprintf("%.17g", values), "\n")
