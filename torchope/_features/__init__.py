"""State encoders and kernel features: the one place where discrete and continuous states differ."""
