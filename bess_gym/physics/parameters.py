"""What the kernels take and return: the pack-wide constants, and the rows of their arrays."""

from typing import NamedTuple, Protocol

import numpy as np


class PackConstants(Protocol):
    """What the physics reads of `task.parameters.Parameters`, which explains each."""

    @property
    def step_s(self) -> float: ...
    @property
    def converter_ohm(self) -> float: ...
    @property
    def soc_min(self) -> float: ...
    @property
    def soc_max(self) -> float: ...
    @property
    def discharge_a(self) -> float: ...
    @property
    def charge_a(self) -> float: ...
    @property
    def lag(self) -> float: ...
    @property
    def series(self) -> float: ...


class Detail(NamedTuple):
    """What the detailed step adds. Resistance 0 is in series, and resistance 1 + k is branch k's."""

    shapes: np.ndarray  # (1 + K, knots): each resistance on an even grid of SoC, at `reference_k`
    activation_k: np.ndarray  # (1 + K,): Arrhenius energy over the gas constant
    branches: np.ndarray  # (K, 3): the columns below
    scaled: int  # so many shapes are multiples of a cell's NOMINAL_RESISTANCE; the rest are in Ω
    reference_k: float
    deepening_per_k: float  # see `equations.lookup_soc`
    voltage_min_v: float  # A limit that is off is infinite.
    voltage_max_v: float
    temperature_max_k: float
    assured_cooling: float = 1.0  # the share of a cell's cooling that no fault of the scenario takes away


# Of a branch's distance from its settled voltage, DECAY is left after a step, and MEMORY on average over it.
TIME_CONSTANT, DECAY, MEMORY = range(3)

# A pack is a float64 array of shape (CELL_ROWS, n), with one column per cell. Each RC branch adds two
# rows after those: its volts and its ohms. The effects' own rows come last.
SOC = 0
TEMPERATURE = 1  # K
RESISTANCE = 2  # Ω, at the present SoC and temperature
ACTIVE = 3  # 1, or 0 once bypassed
CURRENT = 4  # A during the last step; positive is discharge
POLARISATION = 5  # V across the RC branches, and from diffusion
NOMINAL_RESISTANCE = 6  # Ω, at half charge and the reference temperature
SOC_PER_AMP = 7  # SoC that 1 A moves in one step
KELVIN_PER_WATT = 8  # warming that 1 W causes in one step
COOLING = 9  # W/K
AMBIENT = 10  # K
MOST_DISCHARGE = 11  # A that the current, voltage and temperature limits allow
MOST_CHARGE = 12  # the same, as a magnitude
HEAT_CAPACITY = 13  # J/K
OPEN_CIRCUIT = 14  # V; only the detailed step keeps it
LOOKUP_SOC = 15  # where the resistances were last looked up
TERMINAL = 16  # V as the last step ended; only the detailed step keeps it
CELL_ROWS = 17

# The circuit that one step solves, of shape (CIRCUIT_ROWS, n).
# A cell is asked for OFFSET + s·GAIN amperes, with one s for the pack.
VOLTS = 0
OHMS = 1  # cell plus converter
LOWEST = 2  # A
HIGHEST = 3  # A
OFFSET = 4  # A
GAIN = 5
SCRATCH = 6
CIRCUIT_ROWS = 7

# What a step predicts besides the next state, of shape (FLOW_ROWS, n).
HEAT = 0  # W, that the cell's circuit dissipates
STORED = 1  # W, into its branches
DROP = 2  # Ω: how the step's mean terminal voltage falls with its current
ADDED_HEAT = 3  # W, that effects bring into the cell; they count their own losses
FLOW_ROWS = 4
