"""One planner for each kind of target."""
