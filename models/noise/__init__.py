"""The laws of the noise, and where it enters."""
