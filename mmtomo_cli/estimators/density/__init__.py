"""The Fock density matrix by pattern functions, and what follows from any density matrix."""
