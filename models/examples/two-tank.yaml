# The levels of two tanks, one draining into the other
# The system is a benchmark of StochasticBarrier.jl (Mazouz et al.).
states: [upper, lower]
dynamics:
  linear: {A: [[0.9, 0], [0.1, 0.9]], b: [0.45, -0.3]}
noise: {std: 0.1}
safe: {low: [1, 1], high: [10, 10]}
initial: {low: [4.75, 4.75], high: [5.25, 5.25]}
horizon: 10
