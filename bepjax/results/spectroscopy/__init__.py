"""Real frequencies, the Fermi surface, and the fluctuations that shape them."""
