"""The constants of a pack and its task as the kernels take them, and what a step reports."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # Kernels import this module, and are compiled anew when what it imports changes.
    from bess_gym.scenarios.scenario import Scenario


class Parameters(NamedTuple):
    """The constants that all cells share."""

    # The pack. Both current limits are magnitudes.
    step_s: float
    converter_ohm: float
    soc_min: float
    soc_max: float
    discharge_a: float
    charge_a: float
    ambient_k: float
    lag: float  # the share of a step that lies beyond its first second
    series: float  # 1 for a string, whose cells carry one current
    # The reward
    soc_band: float
    temperature_band_k: float
    sharpness: float
    soc_weight: float
    temperature_weight: float
    current_weight: float
    soc_limit_weight: float
    unmet_weight: float
    # The actions
    soc_exponent: float
    temperature_exponent: float
    action_discharge_a: float  # the current that a per-cell action of 1 asks for; 0 if it has no effect
    action_charge_a: float  # the same for an action of −1, as a magnitude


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


def kernel_parameters(scenario: "Scenario") -> Parameters:
    scenario = scenario.lumped
    limits, barrier, series = scenario.limits, scenario.barrier, scenario.wiring == "series"
    action_a = (limits.discharge_current_a, limits.charge_current_a)
    if series:
        kind, balancing_a = scenario.balancer.kind, scenario.balancer.current_a or 0.0
        action_a = (balancing_a if kind else 0.0, balancing_a if kind == "active" else 0.0)
    return Parameters(
        step_s=scenario.step_s,
        converter_ohm=0.0 if series else scenario.cells.converter_resistance_ohm,
        soc_min=limits.soc_min,
        soc_max=limits.soc_max,
        discharge_a=limits.discharge_current_a,
        charge_a=limits.charge_current_a,
        soc_band=scenario.bands.soc,
        temperature_band_k=scenario.bands.temperature_k,
        soc_exponent=scenario.policy.soc_exponent,
        temperature_exponent=scenario.policy.temperature_exponent,
        sharpness=barrier.sharpness,
        soc_weight=barrier.soc_band,
        temperature_weight=barrier.temperature_band,
        current_weight=barrier.current,
        soc_limit_weight=barrier.soc_limit,
        unmet_weight=barrier.unmet,
        ambient_k=scenario.cells.ambient_k,
        lag=max(scenario.step_s - 1, 0.0) / scenario.step_s,
        series=float(series),
        action_discharge_a=action_a[0],
        action_charge_a=action_a[1],
    )
