"""From the problem as it is stated to the one that the methods see: more states, and more disturbances."""
