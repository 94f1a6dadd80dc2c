"""What a reader is told and what it hands on. Every other folder of the importers may use it."""
