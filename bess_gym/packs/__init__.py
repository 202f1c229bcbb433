"""A measured string: its BMS log, and each cell's capacity, resistance and SoC fitted to it."""
