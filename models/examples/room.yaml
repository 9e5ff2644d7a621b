# The temperatures of three rooms in a row, cooling towards their limit
# The system is a benchmark of StochasticBarrier.jl (Mazouz et al.).
states: [T1, T2, T3]
dynamics:
  linear:
    A:
      - [0.929, 0.031, 0]
      - [0.031, 0.898, 0.031]
      - [0, 0.031, 0.929]
    b: [0.4, 0.4, 0.4]
noise: {std: 0.1}
safe: {low: [17, 17, 17], high: [29, 29, 29]}
initial: {low: [21, 21, 21], high: [22, 22, 22]}
horizon: 10
