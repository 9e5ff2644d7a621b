# A policy with memory: one GRU unit holds a car's speed from a noisy sensor
# train_cruise.py makes the policy.
states: [speed]   # above the set speed (m/s)
dynamics:
  controller:
    model: cruise.onnx
    inputs: [speed + error, "previous(h, 0)"]   # the reading, and the hidden state of the last step
    outputs: [u, h]
  equations:
    - speed + dt*(u - drag*speed)
  parameters: {dt: 0.2, drag: 0.1}
disturbances:
  error: {normal: {std: 0.4}}
noise: {std: 0.05}   # gusts and slopes
safe: {low: [-1.2], high: [1.2]}
initial: {low: [-0.2], high: [0.2]}
horizon: 100
