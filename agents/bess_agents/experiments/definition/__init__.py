"""What to run: the experiment's settings, its agents and scenarios, and the checked plan."""
