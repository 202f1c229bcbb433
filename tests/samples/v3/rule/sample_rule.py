"""The rule that the agents beside this file hold."""

GAIN = 20


def level(theta, r):
    return GAIN * theta[0] * (r.soc - r.mean_soc) - theta[1] * (r.health - 1)
