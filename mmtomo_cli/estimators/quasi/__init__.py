"""s-ordered quasidistributions."""
