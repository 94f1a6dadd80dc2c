"""The table and the plots of a Gaussian state."""
