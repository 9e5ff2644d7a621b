"""Checks the barrier of value iteration. Its files follow the lemmas of docs/method.md, and hold no tuned number."""
