# Reach and avoid: a learned policy steers a ferry around an island to its landing
# train_ferry.py makes the policy.
states: [x, y]   # across the river, and downstream
dynamics:
  controller: {model: ferry.onnx, outputs: [across, along]}
  let: {current: 0.3*(1 - x^2/4)}   # fastest in midstream
  equations:
    - x + dt*tanh(across)
    - y + dt*(tanh(along) + current)
  parameters: {dt: 0.25}
noise: {std: 0.04}
safe: {low: [-2, -1], high: [2, 1.5]}
obstacles: [{constraints: [x^2 + y^2 <= 0.4^2]}]
initial: {low: [-1.6, 0.1], high: [-1.4, 0.3]}
target: {low: [1.2, -0.3], high: [1.8, 0.3]}
horizon: 25
