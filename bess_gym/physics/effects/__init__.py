"""Physical effects, a module each. Every one is off by default; `physics/hooks.py` says how they act."""

from bess_gym.physics.effects.balancer import Balancer
from bess_gym.physics.effects.converter import Converter
from bess_gym.physics.effects.diffusion import Diffusion
from bess_gym.physics.effects.heat_flow import HeatFlow
from bess_gym.physics.effects.self_discharge import SelfDischarge

# Naming them here also puts their source into the key of the cached step.
Effects = tuple[Balancer | Converter | Diffusion | HeatFlow | SelfDischarge, ...]
