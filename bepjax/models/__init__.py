"""Models: a Hamiltonian, a temperature, and what is known exactly about them."""
