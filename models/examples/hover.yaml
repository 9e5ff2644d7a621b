# Noise on an actuator: a learned policy holds a drone's altitude for 200 steps
# train_hover.py makes the policy.
states: [height, climb]   # above the set altitude (m), and its rate (m/s)
dynamics:
  controller: {model: hover.onnx, outputs: [u]}
  let:
    thrust: max_thrust*tanh(u) + error   # beyond the weight, for each kg
    next_climb: climb + dt*(thrust - drag*climb*abs(climb))
  equations:
    - height + dt*next_climb
    - next_climb
  parameters: {dt: 0.1, max_thrust: 4, drag: 0.3}
disturbances:
  error: {normal: {std: 1}}
safe: {low: [-0.5, -1.5], high: [0.5, 1.5]}
initial: {low: [-0.1, -0.1], high: [0.1, 0.1]}
horizon: 200
