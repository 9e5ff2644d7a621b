"""The kinds of barrier, and the result that carries one."""
