"""The public verbs, one a file. `mmtomo_cli` re-exports them."""
