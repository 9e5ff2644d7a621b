# A neural network that learned the steps of a controlled inverted pendulum
# train_pendulum.py makes the network. One step is 0.1 s.
states: [theta, omega]   # angle from upright (rad), and its rate (rad/s)
dynamics: {model: pendulum.onnx}
noise: {std: [0.03, 0.07]}
safe: {low: [-0.5, -1.5], high: [0.5, 1.5]}
initial: {low: [-0.1, -0.1], high: [0.1, 0.1]}
horizon: 10
