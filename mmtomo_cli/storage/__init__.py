"""Records files, result files and importers of lab formats."""
