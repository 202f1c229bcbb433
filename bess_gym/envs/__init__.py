"""The Gymnasium environments. Build them with `gym.make` and `gym.make_vec`."""

THETA_ENV, PER_CELL_ENV = ENV_IDS = ("BESS-v0", "BESS-PerCell-v0")
RULE_ENV = "BESS-Rule-v0"
