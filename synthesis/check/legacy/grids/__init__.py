"""The check of a barrier that is constant on the cells of a grid for each step."""
