"""The second-order cone programme of one episode.

Each cell has, in each block, a mean current i and a mean square h. SoC is linear in i, and heat and loss are
linear in h. Neither the current nor the heat need be steady within a block, so long blocks lower the cost:

- The current has a part a that follows the demand's pattern, and a part b that ramps, which moves the
  block's mean SoC. They are orthogonal, so h ≥ i² + a² + b². Any other variation makes up the rest.
- Any part of the heat may come in the block's first step, and the rest in its last.
"""

from typing import Any, NamedTuple

import numpy as np

from bess_agents.bound.barriers import Barrier, State, band_barrier, interval_barrier
from bess_agents.bound.cones import Cones
from bess_agents.bound.episode import Blocks, Trajectory
from bess_agents.bound.hardware import converter_loss_w, string_loss_w
from bess_gym.task.parameters import Parameters


class Solution(NamedTuple):
    trajectory: Trajectory
    current_a: np.ndarray  # (K, n)
    rms_current_a: np.ndarray
    cost_w: np.ndarray  # (K,), with the loss
    loss_w: np.ndarray
    unmet_w: np.ndarray
    barrier_w: np.ndarray  # (K,): the more of what a block pays on the mean, and at its edges

    @property
    def mean_cost_w(self) -> float:
        return float(np.average(self.cost_w, weights=np.diff(self.trajectory.edges)))


class Programme:
    """The problem for one set of blocks. Variables are of order 1 for any size of cell."""

    def __init__(self, p: Parameters, blocks: Blocks) -> None:
        self._cones = cones = Cones(blocks.active, blocks.trajectory.edges)
        self._p, self._blocks, c, load = p, blocks, blocks.cells, blocks.load
        needed_a = np.hypot(load.mean_w, load.pattern_w).max() / blocks.volts.sum(axis=1).mean()
        self._amp = amp = max(needed_a, 0.05 * min(p.discharge_a, p.charge_a))  # the unit of current
        self._current, self._square, self._ramp = cones.variable(), cones.variable(), cones.variable()
        self._following = cones.variable() if load.pattern_w.any() else np.zeros_like(blocks.active)
        self._soc = self._state(blocks.trajectory.soc, p.soc_band)
        self._kelvin = self._state(blocks.trajectory.temperature_k, p.temperature_band_k)

        self._limit_currents()
        branch_heat_w = self._branch_heat_w()
        conversion_w, magnitude = self._conversion_w()
        leaked_w = np.sum(blocks.active * blocks.mean_volts * blocks.effects.leak / c.soc_per_amp, axis=1)
        self._loss_w = cones.total(c.ohms * amp**2, self._square) + cones.total(1.0, branch_heat_w)
        self._loss_w += conversion_w + leaked_w
        self._unmet_w = self._meet_demand(conversion_w, magnitude)
        soc = self._discharge()
        temperature = self._warm(cones.scaled(c.cell_ohms * amp**2, self._square) + branch_heat_w)
        self._barriers = self._limit_soc(soc) + [
            band_barrier(cones, state, weight_w)
            for state, weight_w in ((soc, p.soc_weight), (temperature, p.temperature_weight))
            if weight_w
        ]

    def solve(self) -> Solution:
        blocks, amp = self._blocks, self._amp
        cost_w = self._loss_w + self._p.unmet_weight * self._unmet_w + sum(b.mean_w for b in self._barriers)
        self._cones.minimise(cost_w / (blocks.cells.ohms.mean() * amp**2))
        mean_w, end_w = np.zeros((2, len(blocks.active))) + sum(
            np.array([each.value for each in barrier]) for barrier in self._barriers
        )
        return Solution(
            Trajectory(blocks.trajectory.edges, self._soc.value, self._kelvin.value),
            blocks.active * amp * self._current.value,
            blocks.active * amp * np.sqrt(self._square.value.clip(0)),
            cost_w.value,
            self._loss_w.value,
            self._unmet_w.value,
            np.maximum(mean_w, (end_w + np.append(end_w[0], end_w[:-1])) / 2),
        )

    def _state(self, given: np.ndarray, band: float) -> Any:
        """A state at each edge, of which the first is given. Its variables are bands from the given mean."""
        later = given[1:].mean(axis=1, keepdims=True) + np.zeros_like(given[1:])
        return self._cones.cp.vstack([given[:1], later + band * self._cones.variable()])

    def _limit_currents(self) -> None:
        highest, lowest = self._p.discharge_a / self._amp, -self._p.charge_a / self._amp
        following = [self._following] if self._blocks.load.pattern_w.any() else []
        self._cones.at_least_squares(self._square, [self._current, self._ramp, *following])
        # The largest mean square comes from alternating between the two limits.
        self._cones.require((self._square - (highest + lowest) * self._current) / (-highest * lowest) <= 1)

    def _branch_heat_w(self) -> Any:
        """Each RC branch follows the mean current, and gives at least the heat of its mean voltage."""
        cones, cp, blocks = self._cones, self._cones.cp, self._blocks
        if not len(blocks.time_constants_s):
            return np.zeros_like(blocks.active)
        unit_ohm, parts = blocks.branch_ohms.sum(axis=0).mean(), []
        for constant_s, ohms in zip(blocks.time_constants_s, blocks.branch_ohms / unit_ohm, strict=True):
            lengths = cones.steps * self._p.step_s / constant_s + np.zeros_like(ohms)
            after, settled = cones.variable(), cp.multiply(ohms, self._current)
            gap = cones.previous(after) - settled
            cones.require(after == settled + cp.multiply(np.exp(-lengths), gap))
            parts.append(cp.multiply(ohms**-0.5, settled + cp.multiply(-np.expm1(-lengths) / lengths, gap)))
        heat, most_a = cones.variable(), max(self._p.discharge_a, self._p.charge_a)
        cones.at_least_squares(heat, parts)
        most_ohms = blocks.branch_ohms.max(axis=1).sum(axis=0)[None]
        cones.require(heat <= most_ohms / unit_ohm * (most_a / self._amp) ** 2)
        return cones.scaled(unit_ohm * self._amp**2, heat)

    def _conversion_w(self) -> tuple[Any, Any]:
        """What converters or a balancer lose beyond a resistance, and any variable of mean magnitudes."""
        given, e = (
            (self._cones, self._p, self._blocks, self._amp, self._current, self._square),
            self._blocks.effects,
        )
        if self._p.series:
            return string_loss_w(*given, self._ramp), None
        return converter_loss_w(*given) if e.standby_w or e.drop_v else (0.0, None)

    def _meet_demand(self, conversion_w: Any, magnitude: Any) -> Any:
        """Return the watts unmet. Energy is linearised in SoC, so that its errors do not add up."""
        cones, cp, blocks, load = self._cones, self._cones.cp, self._blocks, self._blocks.load
        unit_w = self._amp * blocks.volts.mean()
        energy = blocks.energy + cp.multiply(blocks.volts, self._soc - blocks.trajectory.soc)
        drawn_w = cones.total(-1 / (cones.steps * blocks.cells.soc_per_amp), cp.diff(energy))
        short, excess = cones.only_where(load.may_fall_short), cones.only_where(load.may_exceed)
        cones.require((drawn_w - self._loss_w - load.mean_w) / unit_w + short - excess == 0)
        per_amp = blocks.mean_volts * self._amp / unit_w
        cones.require(cones.total(per_amp, self._ramp) == 0)  # The demand ramps only in its pattern.
        if load.pattern_w.any():  # Power that goes unmet, or is lost, may do so at the demand's peaks.
            spared = short + excess
            followed = cones.total(per_amp, self._following) + cp.multiply(
                load.crest, spared + conversion_w / unit_w
            )
            cones.require(followed >= load.pattern_w / unit_w)
            if magnitude is not None:
                cones.require(
                    cones.total(per_amp, magnitude) + spared >= (load.magnitude_w - self._loss_w) / unit_w
                )
        return unit_w * (short + excess) + load.beyond_w

    def _discharge(self) -> State:
        """Tie the SoC to the currents."""
        cones, cp, p, blocks = self._cones, self._cones.cp, self._p, self._blocks
        steps, earliness = cones.steps, blocks.load.earliness[:, None]
        per_amp = blocks.cells.soc_per_amp / p.soc_band
        fall = (
            cones.scaled(per_amp * self._amp, self._current)
            + blocks.active * blocks.effects.leak / p.soc_band
        )
        cones.require(cp.diff(self._soc) / p.soc_band + cp.multiply(steps, fall) == 0)

        # Current that comes early lowers the block's mean SoC. For the pack, the demand's pattern sets that.
        per_early_amp = -np.sqrt((steps**2 - 1) / 12) * per_amp
        early = cp.multiply(earliness, self._following)
        early += cp.multiply(np.sqrt((1 - earliness**2).clip(0)), self._ramp)
        cones.limit_ramp(early, self._current, -p.charge_a / self._amp, p.discharge_a / self._amp)
        volts = blocks.active * blocks.mean_volts
        level_a = blocks.load.pattern_w[:, None] / volts.sum(axis=1, keepdims=True).clip(1e-9)
        mean_per_amp, limit_a = per_amp.mean(axis=1, keepdims=True), max(p.discharge_a, p.charge_a)
        speed = max(p.action_discharge_a, p.action_charge_a) * (per_amp + mean_per_amp)
        speed += p.series * (limit_a + p.action_discharge_a) * np.abs(per_amp - mean_per_amp)
        return State(
            ends=(self._soc[1:] - (p.soc_min + p.soc_max) / 2) / p.soc_band,
            bulge=cones.scaled(per_early_amp * self._amp, early),
            pack_bulge=per_early_amp.mean(axis=1, keepdims=True) * earliness * level_a,
            speed=speed + blocks.effects.leak.max() / p.soc_band,
        )

    def _warm(self, heat_w: Any) -> State:
        """Tie the temperatures to the heat."""
        cones, cp, p, blocks = self._cones, self._cones.cp, self._p, self._blocks
        c, steps, band, given_k = (
            blocks.cells,
            cones.steps,
            p.temperature_band_k,
            blocks.trajectory.temperature_k,
        )
        unit_w = c.cell_ohms.mean() * self._amp**2
        early = cones.variable(nonneg=True)
        cones.require(early <= heat_w / unit_w + 1 - blocks.active)
        early_w = cones.scaled(unit_w, early)
        idle_k = c.idle_rise_k - cp.multiply(c.cooled, self._kelvin[:-1] - given_k[:-1])
        rise_k, most_w = cp.diff(self._kelvin), blocks.steady_ohms * max(p.discharge_a, p.charge_a) ** 2
        if (
            conductance := blocks.effects.conductance
        ):  # Heat flows steadily, at the block's mean temperatures.
            mean_k = given_k.mean() + band * cones.variable()
            flowing_k = mean_k - cp.multiply((1 - blocks.effects.implicit / conductance) / steps, rise_k)
            differences = np.diff(np.eye(given_k.shape[1]), axis=0)
            idle_k -= cp.multiply(conductance * c.kelvin_per_watt, flowing_k @ (differences.T @ differences))
            most_w = most_w + 2 * conductance * (np.ptp(given_k, axis=1).max() + band)

        # Of a kelvin gained in the first step, `kept` is left after the last, and `summed` over all of them.
        cooled = c.cooled.clip(1e-12, 1 - 1e-15)
        kept = np.exp((steps - 1) * np.log1p(-cooled))
        summed = -np.expm1(steps * np.log1p(-cooled)) / cooled
        heated_k = cp.multiply(steps * c.kelvin_per_watt, heat_w - cp.multiply(1 - kept, early_w))
        cones.require((rise_k - cp.multiply(summed, idle_k) - heated_k) / band == 0)

        slow = cooled * steps < 1e-4  # The exact form would be mostly rounding.
        per_idle_k = np.where(slow, (steps + 1) / 2, (1 - (1 - cooled) * summed / steps) / cooled)
        mean_rise_k = cp.multiply(per_idle_k, idle_k)
        mean_rise_k += cp.multiply(c.kelvin_per_watt, heat_w + cp.multiply(summed - 1, early_w))
        if conductance:
            cones.require((self._kelvin[:-1] + mean_rise_k - mean_k) / band == 0)
        most_k = most_w * c.kelvin_per_watt + np.abs(c.idle_rise_k)
        return State(
            ends=(self._kelvin[1:] - given_k.mean()) / band,
            bulge=(mean_rise_k - cp.multiply((1 + 1 / steps) / 2, rise_k)) / band,
            pack_bulge=cones.shared_variable(),  # Leaving it free lowers the cost little, and the time much.
            speed=most_k.max(axis=1, keepdims=True) / band + np.zeros_like(most_k),
        )

    def _limit_soc(self, soc: State) -> list[Barrier]:
        """A cell is beyond a SoC limit only if it starts there or leaks past it. It pays until it is back."""
        p, blocks, later = self._p, self._blocks, self._soc[1:]
        first, leaked = blocks.trajectory.soc[:1], np.cumsum(self._cones.steps * blocks.effects.leak, axis=0)
        floor, ceiling = (np.minimum(first, p.soc_min) - leaked).clip(0), np.maximum(first, p.soc_max)
        self._cones.require((later - floor) / p.soc_band >= 0, (ceiling - later) / p.soc_band >= 0)
        if not p.soc_limit_weight or (p.soc_min <= floor.min() and ceiling.max() <= p.soc_max):
            return []
        soc = soc._replace(
            speed=soc.speed + max(p.discharge_a, p.charge_a) * blocks.cells.soc_per_amp / p.soc_band
        )
        half_width = (p.soc_max - p.soc_min) / (2 * p.soc_band)
        return [interval_barrier(self._cones, soc, half_width, p.soc_limit_weight)]
