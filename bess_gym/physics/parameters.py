"""What the kernels take and return: the pack-wide constants, and the rows of their arrays."""

from typing import NamedTuple

import numpy as np


class Parameters(NamedTuple):
    """The constants that all cells share. Both current limits are magnitudes."""

    step_s: float
    converter_ohm: float
    soc_min: float
    soc_max: float
    discharge_a: float
    charge_a: float
    soc_band: float
    temperature_band_k: float
    soc_exponent: float
    temperature_exponent: float
    sharpness: float
    soc_weight: float
    temperature_weight: float
    current_weight: float
    soc_limit_weight: float
    unmet_weight: float
    ambient_k: float
    lag: float  # the share of a step that lies beyond its first second
    series: float  # 1 for a plain string, whose cells carry one current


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


# Of a branch's distance from its settled voltage, DECAY is left after a step, and MEMORY on average over it.
TIME_CONSTANT, DECAY, MEMORY = range(3)

# A pack is a float64 array of shape (CELL_ROWS, n), with one column per cell. Each RC branch adds two
# rows after those: its volts and its ohms.
SOC = 0
TEMPERATURE = 1  # K
RESISTANCE = 2  # Ω, at the present SoC and temperature
ACTIVE = 3  # 1, or 0 once bypassed
CURRENT = 4  # A during the last step; positive is discharge
POLARISATION = 5  # V across the RC branches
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
CELL_ROWS = 16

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

# What a step reports, in order. These are the keys of `info`.
OUTPUTS = (
    "loss_w",
    "cost",
    "demand_w",
    "delivered_w",
    "unmet_w",
    "stored_w",
    "max_soc_deviation",
    "max_temperature_deviation_k",
    "cost_soc_band",
    "cost_temperature_band",
    "cost_current",
    "cost_soc_limit",
    "cost_unmet",
)
