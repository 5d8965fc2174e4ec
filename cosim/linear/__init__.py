"""The linear model of a plan, from the Jacobians of the tasks that fly."""
