"""Cell types: the model's parameters, test logs, fitting, and the shipped cells."""
