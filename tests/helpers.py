"""What several test files share."""

import gymnasium as gym
import numpy as np

from bess_gym import Cell, Scenario

ENV_IDS = ["BESS-v0", "BESS-PerCell-v0"]
BUILT_IN = ["paper", "field", "faults", "regulation", "drive", "second-life", "varied"]


def made_up_cell(**changes):
    """A type with three branches, whose resistances climb steeply toward empty and in the cold."""

    def part(ohm, energy, **more):
        return {"ohm": [4 * ohm, 1.3 * ohm, ohm, 1.1 * ohm], "activation_energy_j_per_mol": energy, **more}

    branches = [part(0.008, 30_000, time_constant_s=seconds) for seconds in (2, 40, 600)]
    sheet = {"capacity_ah": 3, "heat_capacity_j_per_k": 45, "thermal_resistance_k_per_w": 12}
    circuit = {"soc": [0, 0.15, 0.5, 1], "resistance": part(0.02, 15_000), "branches": branches}
    circuit["deepening_per_k"] = 0.003
    return Cell(**sheet | circuit | {"ocv": "molicel-p42a"} | changes)


def short(name="paper", n_cells=8, seconds=30):
    """A built-in scenario, with its demand and its faults pressed into a few steps of 1 s."""
    scenario = Scenario.load(name)
    phases = len(getattr(scenario.demand, "power_per_cell_w", ()))
    demand = {"duration_s": [seconds / phases] * phases if phases else seconds}
    faults = [{**dict(fault), "time_s": {"low": 1, "high": seconds - 1}} for fault in scenario.faults]
    return scenario.replace(n_cells=n_cells, step_s=1, demand=demand, faults=faults)


def random_scenario(rng):
    """A pack whose limits bite: small capacities, uneven current limits, any curve and any exponents."""
    n = int(rng.choice([1, 2, 5, 17]))
    low = rng.choice([0.0, 0.03, 0.5, 0.9])
    return Scenario().replace(
        n_cells=n,
        step_s=float(rng.choice([0.5, 1, 10])),
        cells={
            "soc": {"low": low, "high": low + 0.1},
            "temperature_k": {"low": 290, "high": 292},
            "resistance_ohm": {"low": 0.01, "high": float(rng.choice([0.04, 0.9]))},
            "capacity_ah": rng.uniform(0.3, 3, n),
            "heat_capacity_j_per_k": rng.uniform(30, 50, n),
            "thermal_resistance_k_per_w": rng.uniform(20, 50, n),
            "ocv": str(rng.choice(["samsung-25r", "molicel-p42a", "lithiumwerks-m1b"])),
        },
        limits={"discharge_current_a": rng.uniform(3, 8), "charge_current_a": rng.uniform(2, 5)},
        policy={"soc_exponent": rng.choice([0, 2.5, 8]), "temperature_exponent": rng.choice([0.5, 12, 33.3])},
        demand={"power_per_cell_w": rng.choice([-25, -8, 0, 3, 12, 30], 6), "duration_s": [20] * 6},
    )


def play(env, act, seed=0, options=None):
    """Yield (state before, action, observation, reward, info, state after) for each step of an episode."""
    observation, _ = env.reset(seed=seed, options=options)
    for _ in range(env.unwrapped.scenario.episode_steps):
        before, action = env.unwrapped.state, act(observation)
        observation, reward, _, _, info = env.step(action)
        yield before, action, observation, reward, info, env.unwrapped.state


def actor(agent):
    """An agent as a function of one episode's observations, which keeps its `state`."""
    state = None

    def act(observation):
        nonlocal state
        action, state = agent.predict(observation, state, deterministic=True)
        return action

    return act


def record(agent_class, scenario="paper", seed=0, **options):
    """One episode of a planner, as arrays of its `info`, its rewards and its actions."""
    env = gym.make(agent_class.env_id, scenario=scenario)
    agent = agent_class("MpcPolicy", env, seed=seed, **options)
    steps = play(env, actor(agent), seed)
    rows = [info | {"reward": reward, "action": action} for _, action, _, reward, info, _ in steps]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}
