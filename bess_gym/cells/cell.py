"""`Cell`: a cell type, with its file, its fit to test logs and its replay of one."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from bess_gym.cells.logs import Log
from bess_gym.cells.ocv import Ocv
from bess_gym.cells.parameters import CellParameters
from bess_gym.settings import read_toml, suggest

if TYPE_CHECKING:
    from bess_gym.cells.replay import Replay

FORMAT_VERSION = 2
SHIPPED = {path.stem: path for path in sorted((Path(__file__).parent / "shipped").glob("*.toml"))}


class Cell(CellParameters):
    """A cell type: V = u(q) − R₀(q, T)·i − Σ v_k, with τ_k·v_k′ = R_k(q, T)·i − v_k, and one temperature.

    Attributes:
        name: What reports call it.
        credit: Who measured it.
        notes: What its fit assumed, or could not tell from the logs.
        capacity_ah: The charge between SoC 0 and 1.
        heat_capacity_j_per_k: Of the whole cell.
        thermal_resistance_k_per_w: From the cell to the ambient.
        voltage_min_v: The cut-off. This and the next four limits are optional.
        voltage_max_v: The top voltage.
        temperature_max_k: The highest temperature.
        discharge_current_a: The largest discharge current.
        charge_current_a: The largest charge current, as a magnitude.
        reference_k: The temperature at which the resistances are given.
        deepening_per_k: A cold cell has the resistances of a discharge that is deeper by this share for each
            kelvin below the reference.
        soc: The knots. Resistances are linear between them and level beyond them.
        resistance: R₀: its `ohm` at each knot, and its `activation_energy_j_per_mol`.
        branches: Up to three RC branches, each with those two and its `time_constant_s`.
        diffusion: Optional: a surface SoC that runs ahead under load, at which u is read.
        ocv: The open-circuit curve u: its `volts` at each of its own `soc`.
    """

    @classmethod
    def load(cls, source: "str | os.PathLike[str] | Cell", folder: Path = Path()) -> "Cell":
        """Open a cell type.

        Args:
            source: A shipped cell's name, or the path of a cell file. A `Cell` is returned as it is.
            folder: Where a relative path starts.

        Raises:
            ValueError: There is no such cell, or its file is not valid.
        """
        if isinstance(source, Cell):
            return source
        if not isinstance(source, str | os.PathLike):
            raise ValueError(
                f"a cell must be a shipped cell's name, a TOML file or a Cell, not {source!r:.60}"
            )
        path = SHIPPED.get(source) if isinstance(source, str) else None
        path = path or folder / Path(source).expanduser()
        if not path.is_file():
            name = str(source) and str(path)
            raise ValueError(f"no shipped cell or file is called {name!r}; {suggest(source, SHIPPED)}")
        return cls._checked({"name": path.stem, **read_toml(path, FORMAT_VERSION)}, path)

    @classmethod
    def fit(
        cls, logs: Log | Iterable[Log], *, slow: Log | None = None, progress: bool = True, **options: Any
    ) -> "Cell":
        """Fit a cell to its tests. Its `notes` say what they could not tell, and what was assumed instead.

        Args:
            logs: Drive cycles or pulse tests, from `read_log`.
            slow: A discharge from full to empty at C/5 or less, for the capacity and the open-circuit curve.
            progress: Whether to show a progress bar on a terminal.
            options: `name`, `credit`, `branches` (the most to use), any of the cell's limits, and values to
                hold: `capacity_ah`, `activation_energy_j_per_mol`, `heat_capacity_j_per_k` and
                `thermal_resistance_k_per_w`. `diffusion` says whether to fit a surface SoC; by default it
                is fitted if the curve has a plateau and a log falls off its end.

        Raises:
            ValueError: A log is too short, the logs contradict each other, or no possible cell fits them.
        """
        # Imported on use: SciPy is slow to import, and the kernels' cache keys follow top-level imports.
        from bess_gym.cells.fitting.fit import fit
        from bess_gym.cells.fitting.options import FitOptions

        logs = list(logs) if isinstance(logs, Iterable) and not isinstance(logs, str) else [logs]
        return cls._checked(dict(fit(logs, slow, FitOptions._checked(options), progress)))

    def replay(self, log: Log, *, soc: float | None = None, ambient_k: float | None = None) -> "Replay":
        """Simulate `voltage_v`, `temperature_k` and `soc` at a log's rows, from its currents and first row.

        Args:
            log: From `read_log`. No limit is enforced on its currents.
            soc: The SoC at the first row. By default, that at which a rested cell gives its voltage.
            ambient_k: By default the log's own. The first row's temperature stands in for that if there is
                none, or if the cell rests within 1.5 K of it, since two sensors seldom agree.
        """
        from bess_gym.cells.replay import replay

        return replay(self, log, soc, ambient_k)

    def to_toml(self) -> str:
        """The text of the cell's file."""
        data = self.model_dump(exclude_none=True)
        if self.ocv == Ocv.model_validate({"volts": self.ocv.volts}):
            del data["ocv"]["soc"]
        # Version 2 adds only diffusion. A cell without it still opens in older releases.
        return tomli_w.dumps({"format_version": FORMAT_VERSION if self.diffusion else 1, **data})

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write a cell file. One that is already there is replaced only once the new one is whole."""
        path = Path(path).expanduser()
        partial = path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(self.to_toml().encode(errors="replace"))
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None

    def replace(self, **changes: Any) -> "Cell":
        """Return a copy with the given attributes changed, checked as a file is."""
        return self._checked({**dict(self), **changes})
