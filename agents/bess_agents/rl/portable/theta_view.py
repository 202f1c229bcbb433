"""One row for each pack: where its edges stand, and how each of θ's three rules would move them."""

import numpy as np

from bess_agents.rl.portable.scales import Batch, Scales, as_rows, sigmoid
from bess_gym.physics import parameters as rows
from bess_gym.task.sharing import SOC_FLOOR

_EDGE_SHARPNESS = 20.0
_CENTRE, _REACH = np.array([0.4, 0.4]), 0.5


class ThetaView(Scales):
    n_inputs, n_outputs = 38, 2

    def inputs(self, batch: Batch) -> np.ndarray:
        p, sign, level_a = self.p, batch.sign, np.abs(batch.level_a)
        currents_a = self._currents_a(batch)
        # Shapes are (edge, rule, pack, cell). The edges are ahead and behind in SoC, then hot and cold.
        soc, heat = sign * self.soc_drift(batch, currents_a), self.temperature_drift(batch, currents_a)
        drifts = np.stack([soc, -soc, heat, -heat])
        places = np.stack([sign * batch.soc, -sign * batch.soc, batch.temperature, -batch.temperature])[
            :, None
        ]
        extremes = places.max(axis=-1, keepdims=True)
        near = np.exp(np.maximum(_EDGE_SHARPNESS * (places - extremes), -30))
        edge_drifts = batch.mean(near * drifts) / (batch.mean(near) + 1e-30)
        outside = sigmoid(_EDGE_SHARPNESS * (places - 1))
        slopes = batch.mean(outside * drifts)
        soc_slopes, heat_slopes = slopes[0] + slopes[1], slopes[2] + slopes[3]
        limit_a = np.where(sign > 0, p.discharge_a, p.charge_a)
        peaks = np.abs(currents_a).max(axis=-1, keepdims=True) / limit_a
        room = np.where(sign > 0, batch.cells[rows.SOC] - p.soc_min, p.soc_max - batch.cells[rows.SOC])
        step = level_a * batch.mean(batch.model.soc_per_amp) / p.soc_band
        columns = [
            *np.arcsinh(2 * (extremes[:, 0] - 1)),
            *np.tanh(10 * (extremes[:, 0] - 0.95)),
            *np.log1p(100 * batch.mean(outside[:, 0])) / 2 - 0.5,
            *np.arcsinh(30 * edge_drifts.reshape(12, -1, 1)) / 1.5,
            *np.arcsinh(300 * (soc_slopes[[0, 2]] - soc_slopes[1])) / 2,
            *np.arcsinh(3000 * (heat_slopes[[0, 2]] - heat_slopes[1])) / 2,
            # About the θ₁ at which the busiest cell reaches its limit.
            np.clip((1 - peaks[1]) / np.maximum(peaks[0] - peaks[1], 1e-3), 0, 1.5) * 2 - 2,
            np.minimum(level_a / limit_a, 1.5) * 3 - 1,
            sign / 2,
            np.arcsinh(np.minimum(batch.reversal, 30)) / 2 - 1,
            2 / (1 + np.maximum(batch.mean(room), 0) / (5 * p.soc_band)),
            np.arcsinh(step),
            np.arcsinh(batch.rest_s / 600) - 1,
            2 / self.horizon,
            *self.noise,
        ]
        return as_rows(columns, sign.shape)

    def actions(self, batch: Batch, outputs: np.ndarray) -> np.ndarray:
        return np.clip(_CENTRE + _REACH * outputs, 0, 1)

    def _currents_a(self, batch: Batch) -> np.ndarray:
        """The currents of sharing by SoC, by temperature and by resistance alone."""
        cells = batch.cells
        logs = np.log(np.maximum(cells[[rows.SOC, rows.TEMPERATURE, rows.RESISTANCE]], SOC_FLOOR))
        logs[0] *= batch.sign * self.p.soc_exponent
        logs[1] *= -self.p.temperature_exponent
        logs[2] *= -1
        logs -= np.where(batch.share > 0, 0, 1e300)
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True)) / batch.volts
        return batch.level_a * weights * batch.mean(batch.volts) / (batch.mean(weights * batch.volts) + 1e-30)
