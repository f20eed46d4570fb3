"""What both the priors and the solves build on: the plan, the finished solve, and laws of error."""
