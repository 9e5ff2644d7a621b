# Six states: a learned policy flies a drone in a vertical plane to a waypoint
# train_planar_drone.py makes the policy.
states: [x, z, tilt, vx, vz, spin]   # position from the waypoint (m), tilt (rad), and their rates
dynamics:
  controller: {model: planar-drone.onnx, outputs: [lift, turn]}
  let:
    thrust: g + 5*tanh(lift)
    next_vx: vx - dt*thrust*sin(tilt)
    next_vz: vz + dt*(thrust*cos(tilt) - g)
    next_spin: spin + dt*10*tanh(turn)
  equations: [x + dt*next_vx, z + dt*next_vz, tilt + dt*next_spin, next_vx, next_vz, next_spin]
  parameters: {dt: 0.1, g: 9.81}
noise: {std: [0, 0, 0, 0.01, 0.01, 0.01]}
safe: {low: [-1, -1, -0.4, -1.5, -1.5, -2], high: [1, 1, 0.4, 1.5, 1.5, 2]}
initial: {low: [0.45, -0.55, -0.01, -0.02, -0.02, -0.02], high: [0.55, -0.45, 0.01, 0.02, 0.02, 0.02]}
final: {low: [-0.15, -0.15, -inf, -inf, -inf, -inf], high: [0.15, 0.15, inf, inf, inf, inf]}
horizon: 25
