"""Whether a solution is physical, and how large its errors are."""
