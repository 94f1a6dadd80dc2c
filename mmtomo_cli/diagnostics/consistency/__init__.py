"""Whether any one state explains the means and variances at all settings, and all through the run."""
