"""The estimators that the paper takes as baselines."""
