"""The covariance matrix V (2N, 2N), xxpp, with the vacuum at 1/2: its regression, and all that follows from it."""
