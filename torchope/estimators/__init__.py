"""From a posterior and a ratio to a value."""
