"""A distribution network as equations: its meters, its customers and its pipes."""
