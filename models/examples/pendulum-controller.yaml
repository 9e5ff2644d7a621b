# An inverted pendulum's ODE, balanced by a learned policy with limited torque
# train_pendulum_controller.py makes the policy.
states: [theta, omega]   # angle from upright (rad), and its rate (rad/s)
dynamics:
  ode:
    - omega
    - gravity*sin(theta) - friction*omega + max_torque*tanh(u)
  period: 0.1
  integrator: rk4
  parameters: {gravity: 9.81, friction: 0.1, max_torque: 12}
  controller: {model: pendulum-controller.onnx, outputs: [u]}
noise: {std: [0.03, 0.08]}
safe: {low: [-0.6, -1.5], high: [0.6, 1.5]}
initial: {low: [0.1, -0.1], high: [0.25, 0.1]}
horizon: 10
