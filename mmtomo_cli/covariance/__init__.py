"""What follows from a measured covariance matrix V (2N, 2N), xxpp, with the vacuum at 1/2.

Its errors come as `noise` (B, 2N, 2N): draws of zero mean that have the covariance of V's entries.
"""
