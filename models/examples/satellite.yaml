# A discrete policy: an argmax fires a satellite's thrusters to keep it pointed
# train_satellite.py makes the policy. Its choices are 0 (turn left), 1 (coast) and 2 (turn right).
states: [angle, rate]   # pointing error (rad), and its rate
dynamics:
  controller: {model: satellite.onnx, outputs: [choice]}
  let:
    next_rate: rate + dt*(thruster*(choice - 1) + gravity_gradient*sin(2*angle))
  equations:
    - angle + dt*next_rate
    - next_rate
  parameters: {dt: 0.25, thruster: 0.6, gravity_gradient: 0.1}
noise: {std: [0.03, 0.05]}
safe: {low: [-0.7, -1], high: [0.7, 1]}
initial: {low: [-0.2, -0.1], high: [0.2, 0.1]}
horizon: 50
