"""A run under way as bytes, from which any process can take it up."""

import io
import pickle
from typing import Any

import cloudpickle

from bess_agents.controllers.base import Planner
from bess_agents.experiments.running.workers import generator_states, restore_generators


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A planner travels in its saved form, which leaves out what it has compiled."""
        if not isinstance(value, Planner):
            return super().reducer_override(value)
        value.save(buffer := io.BytesIO())
        return _load_planner, (type(value), buffer.getvalue()), {"rng": value.rng}


def _load_planner(cls: type[Planner], saved: bytes) -> Planner:
    return cls.load(io.BytesIO(saved))


def pause(state: Any) -> bytes | None:
    """`state` and the global generators, or None if a user's agent holds what cannot be pickled."""
    generators = generator_states()
    try:
        _Pickler(buffer := io.BytesIO()).dump((state, generators))
        resume(buffer.getvalue())
    except Exception:
        restore_generators(generators)
        return None
    return buffer.getvalue()


def resume(paused: bytes) -> Any:
    state, generators = pickle.loads(paused)
    restore_generators(generators)
    return state
