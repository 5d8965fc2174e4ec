"""`dragfree tune`: the feasible speeds of the 10 Hz loops, and the best gains of all loops."""
