"""`bess bench`: the planners and the environments, timed beside their peers in one run."""
