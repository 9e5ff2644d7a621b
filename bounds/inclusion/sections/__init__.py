"""Stage 1 on curved sets: what a linear fit of a map misses on a zonotope plus ellipsoids."""
