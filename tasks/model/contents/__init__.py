"""What the pipes hold (line pack, heat and batches), and readings with its effects taken out."""
