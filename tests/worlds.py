"""Environments in the styles that people write them in."""

import math
import random
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from gymnasium import spaces, wrappers


def box(limit, size):
    return spaces.Box(-limit, limit, (size,), np.float32)


class Rover(gym.Env):
    """numpy throughout: vectors, masks, a matrix solve, noise that grows with the speed."""

    ROCKS = np.array([[1.0, 0.5], [-1.0, 1.0]])
    observation_space, action_space = box(np.inf, 5), box(1, 2)

    def __init__(self, dt=0.1):
        self.dt, self.goal, self.buffer = dt, np.array([2.0, 2.0]), np.zeros(5, np.float32)

    def observe(self):
        self.buffer[:2], self.buffer[2:4] = self.goal - self.position, self.velocity
        self.buffer[4] = min(np.linalg.norm(self.position - rock) for rock in self.ROCKS)
        return self.buffer.copy()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.velocity, self.steps = self.np_random.uniform(-0.2, 0.2, 2), np.zeros(2), 0
        return self.observe(), {}

    def step(self, action):
        inertia = np.array([[2 + np.cos(self.position[0]), 0.3], [0.3, 1.0]])
        self.velocity += self.dt * np.linalg.solve(inertia, np.clip(action, -1, 1).astype(float))
        self.velocity[np.abs(self.velocity) > 1.5] *= 0.5
        self.position += self.dt * self.velocity * (1 + self.np_random.normal(0, 0.1, size=2))
        self.steps += 1
        hit = np.any(np.linalg.norm(self.ROCKS - self.position, axis=1) < 0.3) or np.abs(self.position).max() > 3
        home = np.linalg.norm(self.position - self.goal) < 0.25
        return self.observe(), float(10 * home - 10 * hit - self.dt), bool(hit or home), self.steps >= 30, {}


class Boat(gym.Env):
    """The module math, scalar attributes, a discrete action, a rare gust, and loops that wrap an angle."""

    observation_space, action_space = box(np.inf, 4), spaces.Discrete(3)

    def __init__(self):
        self.speed, self.settings, self.trail = 0.5, {"rudder": 0.3}, []

    @property
    def observation(self):
        return np.array([self.x, self.y, math.sin(self.heading), math.cos(self.heading)], dtype=np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.y, self.heading, self.trail = 0, self.np_random.uniform(-0.1, 0.1), 0.0, []
        return self.observation, {}

    def step(self, action):
        if action == 0:
            self.heading -= self.settings["rudder"]
        elif action == 2:
            self.heading += self.settings["rudder"]
        elif action != 1:
            raise ValueError(f"no such action: {action}")
        while self.heading > math.pi:
            self.heading -= 2 * math.pi
        while self.heading < -math.pi:
            self.heading += 2 * math.pi
        self.x += self.speed * math.cos(self.heading)
        self.y += self.speed * math.sin(self.heading)
        if self.np_random.random() < 0.05:
            self.y += self.np_random.normal(0, 0.2)
        self.trail.append((self.x, self.y))
        aground, across = abs(self.y) > 2 or self.x < -2, self.x > 2.5
        return self.observation, math.gamma(1 + abs(self.x)), aground or across, False, {"is_success": not aground}


@dataclass
class Body:
    height: float
    rate: float


class Ball(gym.Env):
    """Early returns, an object for the state, substeps with a bounce, and the global generators."""

    observation_space, action_space = box(np.inf, 2), box(2, 1)

    def observe(self):
        return [self.body.height - 1, self.body.rate / 4]

    def reset(self, *, seed=None, options=None):
        self.body = Body(random.uniform(0.9, 1.1), 0.0)
        return self.observe(), {}

    def step(self, action):
        height, rate = self.body.height, self.body.rate + np.random.uniform(-0.1, 0.1)  # noqa: NPY002
        for _ in range(3):
            rate += 0.02 * (float(action[0]) - 1)
            height += 0.02 * rate
            if height >= 0:
                continue
            height, rate = -height, -0.8 * rate
        if height > 2:
            return self.observe(), -1.0, True, False, {}
        if rate > 3:
            self.body = Body(height, 3.0)
            return self.observe(), 0.5, False, False, {}
        self.body = Body(height, rate)
        return self.observe(), 1.0, False, False, {}


class Cart(gym.Env):
    """A noisy push and a noisy sensor."""

    observation_space, action_space = box(np.inf, 2), box(1, 1)

    def __init__(self, push=0.2, sensor=0.01, drag=0.5):
        self.push, self.sensor, self.drag = push, sensor, drag

    def observe(self):
        return np.float32([self.state[0] + self.np_random.normal(0, self.sensor), self.state[1]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.1, 0.1, 2)
        return self.observe(), {}

    def step(self, action):
        x, v = self.state
        v = v + 0.1 * (action[0] - self.drag * v + math.sin(x) + self.push * self.np_random.standard_normal())
        self.state = np.array([x + 0.1 * v, v])
        return self.observe(), 1.0, bool(abs(self.state[0]) > 1), False, {}


class Late(gym.Wrapper):
    """The action takes effect one step late."""

    def reset(self, **options):
        self.waiting = np.zeros(1, np.float32)
        return self.env.reset(**options)

    def step(self, action):
        action, self.waiting = self.waiting, action
        return super().step(action)


def wrapped():
    env = wrappers.RescaleAction(Cart(), np.float32(0), np.float32(4))
    env = wrappers.TransformObservation(wrappers.ClipAction(env), lambda seen: (seen - 0.1) / [0.5, 2], box(np.inf, 2))
    env.action_space = spaces.Box(-1, 5, (1,))
    return wrappers.TimeLimit(wrappers.RecordEpisodeStatistics(env), 12)


class Skipping(gym.Wrapper):
    def step(self, action):
        for _ in range(2):
            *given, terminated, truncated, info = self.env.step(action)
            if terminated or truncated:
                break
        return *given, terminated, truncated, info


def skipping():
    return Skipping(wrappers.TimeLimit(Cart(sensor=0), 24))


def late():
    return Late(Cart())


def stacked(padding="zero"):
    return wrappers.FlattenObservation(wrappers.FrameStackObservation(Cart(sensor=0), 2, padding_type=padding))


class Solved(Cart):
    def step(self, action):
        from scipy.integrate import odeint

        self.state = odeint(lambda s, _: [s[1], action[0] - s[0]], self.state, [0, 0.1], rtol=1e-11, atol=1e-11)[-1]
        return self.observe(), 0.0, False, False, {}


class Iterating(Cart):
    def step(self, action):
        rate = self.state[1]
        while abs(rate - math.cos(rate) - action[0]) > 1e-9:
            rate = (rate + math.cos(rate) + action[0]) / 2
        self.state = np.array([self.state[0], rate])
        return self.observe(), 0.0, False, False, {}


class Remembering(Cart):
    def reset(self, **options):
        self.past = []
        return super().reset(**options)

    def step(self, action):
        self.past.append(action[0])
        return super().step([sum(self.past) / len(self.past)])
