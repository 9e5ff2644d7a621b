# A slow linear contraction in the plane
# The system is a benchmark of StochasticBarrier.jl (Mazouz et al.).
dynamics:
  linear: {A: [[0.95, 0], [0, 0.95]]}
noise: {std: 0.1}
safe: {low: [-1, -1], high: [2, 2]}
initial: {low: [-0.05, -0.05], high: [0.05, 0.05]}
horizon: 10
