"""The Gymnasium environments. Build them with `gym.make` and `gym.make_vec`."""
