"""Stable-Baselines3 policies, from archives or Python objects, as their `predict` acts."""
