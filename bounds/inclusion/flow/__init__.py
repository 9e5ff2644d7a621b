"""A validated enclosure of an ODE's flow, as a map with bounded errors. docs/deployed.md has the proof."""
