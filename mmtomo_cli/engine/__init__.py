"""Runs an estimator over the blocks of a data set: threads, shards, Dask."""
