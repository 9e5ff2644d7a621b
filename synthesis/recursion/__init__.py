"""One barrier for each step, computed backward with no stored kernel."""
