# The peers' side of the prediction benchmark.
#
#     Rscript peers.R FILE ROWS FAMILY
#
# FILE holds a matrix of doubles, column after column, with the response first. Row i (from 0) is in fold
# i mod 5. Prints each peer's name and its held-out predictions of the mean, a line for each peer.
# For the family "cox" the response is the time, negative if censored, and the predictions are risks.
# For "multinomial" it is the class, and the predictions are each class's probabilities in turn.
arguments <- commandArgs(trailingOnly = TRUE)
table <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), as.integer(arguments[2]))
family <- arguments[3]
y <- table[, 1]
X <- table[, -1]

net <- function(alpha) function(X, y, new) {
  if (family == "cox") y <- survival::Surv(abs(y), y > 0)
  fit <- glmnet::cv.glmnet(X, y, family = family, alpha = alpha, nfolds = 5, nlambda = 50)
  predict(fit, new, s = "lambda.min", type = "response")
}
peers <- list(lasso = net(1), `elastic net` = net(0.3), ridge = net(0))
if (family == "gaussian") {
  peers$SuSiE <- function(X, y, new) predict(susieR::susie(X, y, L = 10), new)
  peers$PLS <- function(X, y, new) {
    scaled <- scale(X)
    most <- min(15, ncol(X), floor(0.8 * nrow(X)) - 2)
    fit <- pls::plsr(y ~ scaled, ncomp = most, validation = "CV", segments = 5)
    new <- scale(new, attr(scaled, "scaled:center"), attr(scaled, "scaled:scale"))
    predict(fit, new, ncomp = which.min(fit$validation$PRESS))
  }
}
if (ncol(X) <= 20) {
  peers$mgcv <- function(X, y, new) {
    values <- apply(X, 2, function(x) length(unique(x)))
    names <- paste0("X", seq_along(values))
    terms <- ifelse(values > 6, sprintf("s(%s, k = 6)", names), names)
    is_cox <- family == "cox"
    data <- data.frame(X, y = if (is_cox) abs(y) else y, counts = if (is_cox) 1 * (y > 0) else 1)
    likelihood <- if (is_cox) mgcv::cox.ph() else family
    fit <- mgcv::gam(reformulate(terms, "y"), likelihood, data, counts, method = "REML", select = TRUE)
    predict(fit, data.frame(new), type = if (is_cox) "link" else "response")
  }
}

fold <- (seq_along(y) - 1) %% 5
for (name in names(peers)) {
  set.seed(1)
  predicted <- matrix(0, length(y), if (family == "multinomial") length(unique(y)) else 1)
  for (held in lapply(0:4, function(number) fold == number)) {
    varies <- apply(X[!held, ], 2, sd) > 0
    predicted[held, ] <- suppressWarnings(peers[[name]](X[!held, varies], y[!held], X[held, varies]))
  }
  cat(name, predicted, sep = ",")
  cat("\n")
}
