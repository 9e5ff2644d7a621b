# A unicycle that follows a moving target under a learned policy
# The target moves along x at unit speed. train_unicycle_controller.py makes the policy.
states: [x, y, theta]   # position relative to the target, and heading
dynamics:
  equations:
    - x + dt*((1 + tanh(throttle))*cos(theta) - 1)
    - y + dt*(1 + tanh(throttle))*sin(theta)
    - theta + dt*max_turn*tanh(steering)
  parameters: {dt: 0.25, max_turn: 3}
  controller: {model: unicycle-controller.onnx, outputs: [throttle, steering]}
noise: {std: [0.04, 0.04, 0.06]}
safe: {low: [-0.5, -0.6, -1], high: [0.5, 0.6, 1]}
initial: {low: [-0.1, -0.1, -0.1], high: [0.1, 0.1, 0.1]}
horizon: 10
