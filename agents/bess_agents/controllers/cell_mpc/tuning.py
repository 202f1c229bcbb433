"""CellMPC's constants. docs/cellmpc.md gives what each one buys."""

# The cost of leaving a band. An excess is expected to last as long as full current takes to cross
VIOLATION_DURATION = 7.0  # so many SoC bands,
RECOVERY_DURATION = 10.0  # plus so many times the cell's present excess in SoC.

# Margins
BARRIER_CUTOFF = 5.0  # this far inside its limit, in units of 1/sharpness, a barrier counts as zero
END_BAND_SHARE = 0.07  # on the way to a SoC limit, the band is at most this share of the SoC that is left
END_BAND_SLOPE = 0.5  # plus this share of the SoC that the demand will leave unused
LEVEL_HEADROOM = 1.02  # a cell may always carry this multiple of the equal current
LEAST_LIMIT_SHARE = 0.5  # and is never held below this share of its limit for fear of the current barrier
NOISE_MARGIN = 1.5  # standard deviations of an estimate's error that narrow a band,
LEAST_BAND_SHARE = 0.5  # down to this share of it
NOISY_SOC_WEIGHT = 0.2  # a noisy reading at the edge is seldom past it, so SoC's weight falls to this
NOISY_SOC_ERROR = 0.1  # share as the estimate's error grows to so many bands
BRANCH_LOAD = 0.5  # the share of the current limit at which the unread RC branches are allowed for

# Heating cold cells. At a heating level of 1, each is paid for the heat that keeps it level with the mean.
MOST_HEATING_LEVEL = 3.0
HEATING_GAIN_ONSET, HEATING_GAIN_RATE = 1.5, 5.0  # above the first, the pay grows exponentially at the second
PREHEAT_STEPS = 2.0  # heating starts at least this many steps before it is needed,
PREHEAT_WEIGHT = 10.0  # and is then worth this multiple of its loss
PREHEAT_RESERVE = 8.0  # a cell keeps the heat of so many steps in hand, for steps in which it carries little
REVERSAL_PENALTY = 1.5  # on turning back to the pack's direction, in slopes of the loss at full current

# The searches
WARMING_BISECTIONS = 14
MOST_ROUNDS = 7  # of the search for a consistent rise of the mean temperature,
RISE_TOLERANCE = 0.002  # which ends within this share of the rise at full current
CONSISTENT_DISCOUNT = 0.99  # a consistent plan's loss counts as at most this share of equal currents'
RETRY_COST = 2.0  # a plan that costs this multiple of that loss is sought again with directions fixed
MOST_PRICES = 40  # that the search for the price of power tries
POWER_TOLERANCE = 1e-5  # it ends within this share of full power,
PRICE_TOLERANCE = 0.03  # or with a jump in power bracketed within this share of the price at full current
