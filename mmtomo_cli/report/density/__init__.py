"""How a density matrix is shown."""
