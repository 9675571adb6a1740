"""Result folders, summaries, time series and checkpoints."""
