"""Reasons to doubt an estimate, each with a threshold and advice."""
