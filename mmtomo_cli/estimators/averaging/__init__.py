"""What Q and the pattern functions share: a sampling function averaged over the records and the sphere."""
