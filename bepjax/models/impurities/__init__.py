"""One interacting site, with or without a bath."""
