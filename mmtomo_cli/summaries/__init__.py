"""What the diagnostics and the estimators share: blocks of records, and the sums that they are reduced to."""
