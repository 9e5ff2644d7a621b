"""The engine for many states: tubes around the runs, in which the noise stays Gaussian."""
