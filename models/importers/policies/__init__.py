"""Stable-Baselines3 policies, from archives or Python objects, as `predict(deterministic=True)` acts."""
