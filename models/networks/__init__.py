"""A loaded network: its tensors, its wiring, and its comparison with the original."""
