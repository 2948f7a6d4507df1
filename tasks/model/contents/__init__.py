"""Models of what the pipes hold: line pack, heat and batches."""
