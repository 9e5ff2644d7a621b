"""The default method: which engine gets the time, and when to stop."""
