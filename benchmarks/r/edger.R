# From the table to the q-values, by the quasi-likelihood test, and print the processor's seconds. The first two columns
# are the covariates.
suppressMessages(library(edgeR))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
counts <- t(as.matrix(data[, -(1:2)]))
design <- model.matrix(~ x + g, data)
seconds <- system.time({
  genes <- estimateDisp(calcNormFactors(DGEList(counts), method = "RLE"), design)
  topTags(glmQLFTest(glmQLFit(genes, design)), n = Inf)
})
cat(seconds[["user.self"]] + seconds[["sys.self"]], "\n")
