"""One row for each cell: what the shared network sees, and what its three outputs mean."""

from typing import NamedTuple

import numpy as np

from bess_agents.rl.portable.currents import meet_demand
from bess_agents.rl.portable.scales import Batch, Scales, as_rows, sigmoid
from bess_gym.physics import parameters as rows

_USABLE = 0.94  # of a current limit; its barrier starts just above
_EDGE = 0.7  # in bands: where the proportional terms take hold
_END_BAND_SHARE = 0.07  # on the way to a SoC limit, that edge is this share of the room that is left
_GAIN, _GAIN_PER_STEP = 3.0, 1.3  # times its distance past that edge, that SoC is pulled back in a horizon
_SPREAD_DECAY = 0.3  # the share of the currents' spread that fades in a horizon, unless a hot cell needs it
_DIRECTION_BIAS = 0.3  # of a unit of target current: how much a cell prefers its last direction
_HOT = 0.85  # in bands: the temperature that caps a cell's current
_TINY = 1e-30  # keeps a pack with no cell in service finite


class _Units(NamedTuple):
    """One unit of an output moves a cell by less than a band in a horizon, and is less than its limit."""

    usual_a: np.ndarray  # the root mean square, if the currents stay as spread as they were
    target_a: np.ndarray
    size_a: np.ndarray
    soc: np.ndarray  # bands that `target_a` moves SoC in a horizon
    heat: np.ndarray  # likewise for temperature


def _conflict(batch: Batch) -> np.ndarray:
    """From 0 to 1: how badly any cell is both behind in SoC and too hot to catch up."""
    behind, hot = (batch.sign * batch.soc - 0.6) / 0.4, (batch.temperature - 0.4) / 0.3
    return (behind.clip(0, 1) * hot.clip(0, 1)).max(axis=-1, keepdims=True)


class CellView(Scales):
    """SoC and currents are signed along the demand, so that charging and discharging look alike."""

    n_inputs, n_outputs = 31, 3

    def inputs(self, batch: Batch) -> np.ndarray:
        p, cells, sign, mean, units = self.p, batch.cells, batch.sign, batch.mean, self._units(batch)
        soc, heat, level_a = sign * batch.soc, batch.temperature, np.abs(batch.level_a)
        ohms, fall, last_a = batch.model.cell_ohms, batch.model.soc_per_amp, cells[rows.CURRENT]
        mean_ohms, mean_last_a = mean(ohms) + _TINY, mean(last_a)
        room = np.where(sign > 0, cells[rows.SOC] - p.soc_min, p.soc_max - cells[rows.SOC])
        limit_a = np.where(sign > 0, cells[rows.MOST_DISCHARGE], cells[rows.MOST_CHARGE])
        places = np.stack([heat, -heat, soc, -soc])
        own = [
            np.arcsinh(soc),
            np.arcsinh(1.5 * heat),
            *np.tanh(5 * (places[:2] - 0.8)),
            *np.tanh(3 * (places[2:] - 0.8)),
            np.arcsinh(8 * (ohms / mean_ohms - 1)),
            np.arcsinh(5 * (fall / (mean(fall) + _TINY) - 1) * level_a / units.target_a),
            np.arcsinh(sign * (last_a - mean_last_a) / units.target_a),
            np.arcsinh(10 * self.temperature_drift(batch, last_a)),
            np.arcsinh(20 * self.temperature_drift(batch, level_a)),
            2 / (1 + np.maximum(room, 0) / (3 * (p.soc_band + level_a * fall * self.horizon))),
            2 * np.tanh(np.maximum((limit_a - level_a) / units.target_a, -1) / 3) - 1,
        ]
        # Means and not extremes, which would grow with the number of cells.
        outside = sigmoid(15 * (places - 0.9))
        at_edges = mean(outside)
        loss_w = (mean(batch.model.ohms) + _TINY) * units.target_a**2
        pack = [
            *np.log1p(100 * at_edges) / 2 - 0.5,
            np.arcsinh(mean(soc * outside[0]) / (at_edges[0] + 0.01)),
            np.arcsinh(np.sqrt(mean(soc * soc))) - 1,
            np.arcsinh(2 * (np.sqrt(mean(last_a * last_a)) - np.abs(mean_last_a)) / units.size_a),
            np.arcsinh(level_a / units.target_a) - 1,
            np.arcsinh(np.minimum(batch.reversal, 30)) / 2 - 1,
            4 * units.soc - 2,
            4 * units.heat - 1,
            np.tanh(np.log(1000 * loss_w / (p.soc_weight + _TINY)) / 4),
            np.tanh(5 * self.horizon * mean(batch.model.cooled)),
            2 / self.horizon,
            2 * _conflict(batch) - 1,
            np.tanh(batch.rest_s / 100),
            *self.noise,
        ]
        return as_rows(own + pack, soc.shape)

    def actions(self, batch: Batch, outputs: np.ndarray) -> np.ndarray:
        """The outputs correct a target current and its least and most size. Zero is proportional control."""
        p, cells, mean, units = self.p, batch.cells, batch.mean, self._units(batch)
        target, least, most = outputs.T.reshape(3, *batch.soc.shape)
        soc, heat, last_a = batch.sign * batch.soc, batch.temperature, cells[rows.CURRENT]

        # Well inside its SoC band a cell takes about the current of least loss, whatever the network says.
        ohms, capacity = batch.model.ohms, 1 / batch.model.soc_per_amp
        edge = np.where(batch.rest_s > 0, np.clip(_END_BAND_SHARE * batch.room / p.soc_band, 0, _EDGE), _EDGE)
        near = sigmoid(12 * (np.abs(soc) - edge + 0.1))
        by_capacity, by_loss = capacity / (mean(capacity) + _TINY), 1 / (ohms * mean(1 / ohms) + _TINY)
        pull = (
            min(_GAIN, _GAIN_PER_STEP * self.horizon)
            * (soc - np.clip(soc, -edge, edge))
            / (units.soc + _TINY)
        )
        target_a = batch.level_a * by_capacity * (near + (1 - near) * by_loss)
        authority = np.maximum(sigmoid(25 * (np.abs(soc) - edge)), 0.3 * _conflict(batch))
        target_a += batch.sign * units.target_a * np.sinh(authority * target + np.arcsinh(pull))

        # The size at which a cell warms as the pack does.
        per_amp2 = batch.model.kelvin_per_amp2
        even_a = units.usual_a * np.sqrt(mean(per_amp2) / per_amp2)
        least_a = np.maximum(even_a + units.size_a * np.sinh(least - np.arcsinh(_EDGE + heat)), 0)
        most_a = np.maximum(even_a + units.size_a * np.sinh(most + np.arcsinh(_HOT - heat)), 0)

        bias_a = _DIRECTION_BIAS * np.minimum(least_a, units.target_a) * np.sign(last_a)
        terms = np.stack(
            [target_a, least_a, most_a, bias_a, *self._allowed_a(batch, ohms), batch.volts, ohms]
        )
        current_a = meet_demand(terms, batch.demand_w.ravel())
        return np.clip(current_a / np.where(current_a > 0, p.discharge_a, p.charge_a), -1, 1)

    def _units(self, batch: Batch) -> _Units:
        p, cells = self.p, batch.cells
        soc_per_a = batch.mean(batch.model.soc_per_amp) * (self.horizon / p.soc_band)
        per_amp2 = batch.model.kelvin_per_amp2 * self.horizon / p.temperature_band_k
        heat_per_a2 = batch.mean(per_amp2)
        last_a = cells[rows.CURRENT]
        kept = 1 - _SPREAD_DECAY * (1 - _conflict(batch)) / self.horizon
        usual_a = np.sqrt(batch.level_a**2 + kept * batch.mean((last_a - batch.mean(last_a)) ** 2))
        # Beyond this, the cell that heats least could not keep up with the pack.
        coolest = np.where(batch.share > 0, per_amp2, heat_per_a2).min(axis=1, keepdims=True)
        followed_a = _USABLE * min(p.discharge_a, p.charge_a) * np.sqrt(coolest / (heat_per_a2 + _TINY))
        usual_a = np.minimum(usual_a, np.maximum(followed_a, np.abs(batch.level_a)))
        slope = heat_per_a2 * usual_a
        heat_per_a = slope + np.sqrt(slope * slope + heat_per_a2)
        size_a = 1 / (heat_per_a + 1 / max(p.discharge_a, p.charge_a))
        target_a = 1 / (soc_per_a + 1 / size_a)
        return _Units(usual_a, target_a, size_a, target_a * soc_per_a, target_a * heat_per_a)

    def _allowed_a(self, batch: Batch, ohms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest currents that neither the protection nor the current barrier objects to."""
        p, cells = self.p, batch.cells
        lowest = np.minimum(cells[rows.MOST_CHARGE], np.maximum(_USABLE * p.charge_a, -batch.level_a))
        lowest = np.clip((p.soc_max - cells[rows.SOC]) / batch.model.soc_per_amp, 0, lowest)
        highest = np.minimum(cells[rows.MOST_DISCHARGE], np.maximum(_USABLE * p.discharge_a, batch.level_a))
        highest = np.minimum(highest, batch.volts / (2 * ohms))
        highest = np.clip((cells[rows.SOC] - p.soc_min) / batch.model.soc_per_amp, 0, highest)
        # Nor does a cell run against the pack if that takes it out of its SoC band, as one long step can.
        band_a = p.soc_band / batch.model.soc_per_amp
        drift = np.abs(batch.level_a) * batch.mean(batch.model.soc_per_amp)
        against_a = np.maximum((1 - batch.sign * batch.soc - drift / p.soc_band) * band_a, 0)
        lowest = np.where(batch.level_a > 0, np.minimum(lowest, against_a), lowest)
        highest = np.where(batch.level_a < 0, np.minimum(highest, against_a), highest)
        return -lowest * cells[rows.ACTIVE], highest * cells[rows.ACTIVE]
