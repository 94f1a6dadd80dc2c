"""Block → summary, summary + summary, summary → result. Nothing here knows of files or threads."""
