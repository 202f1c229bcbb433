"""What the kernels take and return: the pack-wide constants, and the rows of their arrays."""

from typing import NamedTuple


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
    activation_k: float  # Arrhenius energy over the gas constant; 0 holds resistance constant
    branch_ohm: float  # 0 removes the RC branch
    branch_s: float


# A pack is a float64 array of shape (CELL_ROWS, n), with one column per cell.
SOC = 0
TEMPERATURE = 1  # K
RESISTANCE = 2  # Ω, at the present temperature
ACTIVE = 3  # 1, or 0 once bypassed
CURRENT = 4  # A during the last step; positive is discharge
POLARISATION = 5  # V across the RC branch
AMBIENT_RESISTANCE = 6  # Ω, at the nominal ambient temperature
SOC_PER_AMP = 7  # SoC that 1 A moves in one step
KELVIN_PER_WATT = 8  # warming that 1 W causes in one step
COOLING = 9  # W/K
AMBIENT = 10  # K
MOST_DISCHARGE = 11  # A that the current, voltage and temperature limits allow
MOST_CHARGE = 12  # the same, as a magnitude
CELL_ROWS = 13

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
