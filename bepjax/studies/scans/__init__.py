"""The stability over two parameters, on many workers."""
