"""Where the work runs: threads, limits, the cluster and compiled code."""
