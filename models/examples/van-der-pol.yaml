# The Van der Pol oscillator, stepped by Euler's method
# StochasticBarrier.jl (Mazouz et al.) has an oscillator of this kind; the damping and the sets differ here.
dynamics:
  equations:
    - x1 + 0.1*x2
    - x2 + 0.1*(-x1 + (1 - x1^2)*x2)
noise: {std: 0.02}
safe: {low: [-3, -3], high: [3, 3]}
initial: {low: [-1, -1], high: [1, 1]}
horizon: 10
