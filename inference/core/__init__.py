"""What both the priors and the solves build on: options, finished solves, and laws of error."""
