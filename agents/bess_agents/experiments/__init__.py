"""Training, evaluation, statistics, reports and timing."""
