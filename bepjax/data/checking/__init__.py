"""Whether data satisfy their equations, and why not."""
