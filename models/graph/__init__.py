"""The one graph that all dynamics lower to, and how it is built."""
