"""What a controller is asked: the reward, the sharing rules and the observation."""
