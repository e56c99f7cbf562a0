# susieR's side of the fine-mapping benchmark.
#
#     Rscript susie.R FILE ROWS
#
# FILE holds a matrix of doubles, column after column, with the response first. Prints the seconds that the fit
# took, and then each set of probability 0.9 on a line: its columns, numbered from 0.
arguments <- commandArgs(trailingOnly = TRUE)
table <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), as.integer(arguments[2]))
invisible(loadNamespace("susieR"))
seconds <- system.time(fit <- susieR::susie(table[, -1], table[, 1], L = 10, coverage = 0.9))[["elapsed"]]
cat(seconds, "\n")
for (set in fit$sets$cs) cat(set - 1, "\n")
