# Rscript peers.R SAMPLER FOLDER DRAWS SEED
# Reads each equation from FOLDER, left side first. Writes the draws there, and prints the seconds.
args <- commandArgs(trailingOnly = TRUE)
folder <- args[2]
draws <- as.integer(args[3])
burn <- 200
equations <- lapply(sort(list.files(folder, "^equation", full.names = TRUE)), function(f) as.matrix(read.csv(f, header = FALSE)))
size <- length(equations)
first <- equations[[1]]
V <- diag(size)  # rsurGibbs prints a global of this name.

sampler <- switch(args[1],
  rsurGibbs = function() {
    data <- lapply(equations, function(e) list(y = e[, 1], X = e[, -1]))
    k <- sum(sapply(equations, ncol) - 1)
    prior <- list(betabar = rep(0, k), A = diag(0.01, k), nu = size + 3, V = V)
    bayesm::rsurGibbs(list(regdata = data), prior, list(R = draws + burn, nprint = 0))$betadraw[-(1:burn), ]
  },
  rivGibbs = function() {  # The endogenous regressor follows the intercept.
    z <- equations[[2]][, -1]
    w <- first[, -c(1, 3)]
    prior <- list(md = rep(0, ncol(z)), Ad = diag(0.01, ncol(z)), mbg = rep(0, ncol(w) + 1), Abg = diag(0.01, ncol(w) + 1), nu = 5, V = diag(2))
    out <- bayesm::rivGibbs(list(y = first[, 1], x = first[, 3], w = w, z = z), prior, list(R = draws + burn, nprint = 0))
    cbind(out$gammadraw[, 1], out$betadraw, out$gammadraw[, -1], out$deltadraw)[-(1:burn), ]
  },
  MCMCregress = function() {
    y <- first[, 1]
    x <- first[, -(1:2)]
    out <- MCMCpack::MCMCregress(y ~ x, burnin = burn, mcmc = draws, b0 = 0, B0 = 0.01, c0 = 4, d0 = 1, seed = sample(1e6, 1))
    out[, -ncol(out)]
  },
  MCMCtobit = function() {
    y <- first[, 1]
    x <- first[, -(1:2)]
    out <- MCMCpack::MCMCtobit(y ~ x, below = 0, burnin = burn, mcmc = draws, b0 = 0, B0 = 1e-8, c0 = 4, d0 = 1, seed = sample(1e6, 1))
    out[, -ncol(out)]
  },
  MCMCprobit = function() {
    y <- first[, 1]
    x <- first[, -(1:2)]
    MCMCpack::MCMCprobit(y ~ x, burnin = burn, mcmc = draws, b0 = 0, B0 = 1e-8, seed = sample(1e6, 1))
  },
  rmvpGibbs = function() {  # It takes each row's equations in turn, and leaves the scales free.
    rows <- nrow(first)
    owner <- rep(1:size, sapply(equations, ncol) - 1)
    x <- matrix(0, rows * size, length(owner))
    for (g in 1:size) x[seq(g, rows * size, size), owner == g] <- equations[[g]][, -1]
    y <- as.vector(t(sapply(equations, function(e) e[, 1])))
    prior <- list(betabar = rep(0, length(owner)), A = diag(0.01, length(owner)), nu = 6, V = diag(6, size))
    out <- bayesm::rmvpGibbs(list(p = size, y = y, X = x), prior, list(R = draws + burn, nprint = 0))
    (out$betadraw / sqrt(out$sigmadraw[, (owner - 1) * size + owner]))[-(1:burn), ]
  }
)

set.seed(as.integer(args[4]))
invisible(loadNamespace(if (startsWith(args[1], "MCMC")) "MCMCpack" else "bayesm"))
invisible(capture.output(seconds <- system.time(result <- sampler())[["elapsed"]]))
writeBin(as.vector(t(unclass(result))), file.path(folder, "draws"))
cat(seconds)
