# The least time of three runs of cv.glmnet with its defaults.
#
#     Rscript glmnet.R FILE ROWS FAMILY
#
# FILE holds a matrix of doubles, column after column, with the response first.
arguments <- commandArgs(trailingOnly = TRUE)
table <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), as.integer(arguments[2]))
y <- table[, 1]
X <- table[, -1]
set.seed(1)
cat(min(replicate(3, system.time(glmnet::cv.glmnet(X, y, family = arguments[3]))[["elapsed"]])))
