# A robot with wheel slip that a learned policy drives past two obstacles to a goal
# Each wheel's speed is off by 5% (one standard deviation) at each step. train_robot.py makes the policy.
states: [x, y, theta]
dynamics:
  parameters: {dt: 0.25, track: 0.4, top_speed: 0.8, top_turn: 1.5}
  controller: {model: robot.onnx, outputs: [throttle, steering]}
  let:
    speed: top_speed*(1 + tanh(throttle))/2
    turn: top_turn*tanh(steering)
    left: (speed - turn*track/2)*(1 + slip_left)
    right: (speed + turn*track/2)*(1 + slip_right)
  equations:
    - x + dt*(left + right)/2*cos(theta)
    - y + dt*(left + right)/2*sin(theta)
    - theta + dt*(right - left)/track
disturbances:
  slip_left: {normal: {std: 0.05}}
  slip_right: {normal: {std: 0.05}}
safe: {low: [-2.5, -1.25, -inf], high: [3, 1.25, inf]}
initial: {low: [-2.1, -0.1, -0.2], high: [-1.9, 0.1, 0.2]}
obstacles:
  - {constraints: ["(x + 0.8)^2 + (y - 0.45)^2 <= 0.3^2"]}
  - {constraints: ["(x - 0.9)^2 + (y + 0.45)^2 <= 0.3^2"]}
target: {constraints: ["(x - 2.2)^2 + y^2 <= 0.6^2"]}
horizon: 25
