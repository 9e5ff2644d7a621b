# A room's temperature under a polynomial thermostat, between two obstacles
# The system is a benchmark of StochasticBarrier.jl (Mazouz et al.).
states: [T]
dynamics:
  equations: [4.32 + 0.7455988625*T + 0.0017422475*T^2]
noise: {std: 0.1}
safe: {low: [1], high: [50]}
obstacles:
  - {low: [1], high: [17]}    # too cold
  - {low: [23], high: [50]}   # too warm
initial: {low: [19.5], high: [20]}
horizon: 10
