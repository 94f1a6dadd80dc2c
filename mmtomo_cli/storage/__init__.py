"""Our own files: records, parts and results."""
