# A switched unicycle: feedback linearisation while it moves, a stop when it is slow
# The system is a benchmark of StochasticBarrier.jl (Mazouz et al.).
# While moving, it is given the accelerations -x - 2 v cos(theta) along x and -6 y - 5 v sin(theta) along y.
# Their parts across and along the heading turn it and change its speed.
states: [x, y, theta, v]
dynamics:
  parameters: {dt: 0.01}
  modes:
    - where: {low: [-1, -0.5, -1.75, 0.05], high: [0.5, 1, 0.5, 1]}
      equations:
        - x + dt*v*cos(theta)
        - y + dt*v*sin(theta)
        - theta + dt*((x*sin(theta) - 6*y*cos(theta))/v - 1.5*sin(2*theta))
        - v - dt*(x*cos(theta) + 6*y*sin(theta) + v*(2 + 3*sin(theta)^2))
    - where: {low: [-1, -0.5, -1.75, -0.5], high: [0.5, 1, 0.5, 0.05]}
      equations:
        - x + dt*v*cos(theta)
        - y + dt*v*sin(theta)
        - 0
        - 0
noise: {std: 0.01}
safe: {low: [-1, -0.5, -1.75, -0.5], high: [0.5, 1, 0.5, 1]}
initial: {low: [-0.01, -0.01, -0.01, -0.01], high: [0.01, 0.01, 0.01, 0.01]}
horizon: 10
