"""Handling the distributions of torch and Pyro, and a caller's own."""
