# The seconds that mgcv's bam takes, with a curve in every column.
#
#     Rscript bam.R FILE ROWS FAMILY
#
# FILE is as for peers.R.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
table <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), as.integer(arguments[2]))
data <- data.frame(y = table[, 1], table[, -1])
formula <- reformulate(sprintf("s(%s)", names(data)[-1]), "y")
cat(system.time(bam(formula, get(arguments[3])(), data, discrete = TRUE, select = TRUE))[["elapsed"]])
