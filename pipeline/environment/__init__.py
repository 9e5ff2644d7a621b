"""The user's own environment and logs: compare a problem with them, and trace an environment into equations."""
