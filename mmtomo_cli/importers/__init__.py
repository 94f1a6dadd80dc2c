"""Labs' files as records: a reader for each form gives blocks, and one cleaner turns them into rows."""
