# A fast linear contraction in the plane, in a tight safe set
# The system is a benchmark of StochasticBarrier.jl (Mazouz et al.).
dynamics:
  linear: {A: [[0.5, 0], [0, 0.5]]}
noise: {std: 0.1}
safe: {low: [-1, -1], high: [0.5, 0.5]}
initial: {low: [-0.05, -0.05], high: [0.05, 0.05]}
horizon: 10
