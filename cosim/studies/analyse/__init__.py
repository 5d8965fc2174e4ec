"""`dragfree analyse`: margins, budgets and exported models, from `cosim.linear`."""
