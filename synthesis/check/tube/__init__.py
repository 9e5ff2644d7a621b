"""The check of a tube: its own reachable sets, tails and trees, and stage 1 run again on every cell."""
