"""The update rules that the loop runs."""
