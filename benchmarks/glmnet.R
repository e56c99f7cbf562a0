# The time of cv.glmnet with its defaults: the least of three runs, or of one if that is long.
#
#     Rscript glmnet.R FILE ROWS FAMILY
#
# FILE holds a matrix of doubles, column after column, with the response first. A censored time is negative.
arguments <- commandArgs(trailingOnly = TRUE)
table <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), as.integer(arguments[2]))
y <- table[, 1]
X <- table[, -1]
if (arguments[3] == "cox") y <- survival::Surv(abs(y), y > 0)
invisible(loadNamespace("glmnet"))
set.seed(1)
once <- function() system.time(glmnet::cv.glmnet(X, y, family = arguments[3]))[["elapsed"]]
first <- once()
cat(if (first > 3) first else min(first, once(), once()))
