"""A target's values V and Q, on which the doubly robust estimate builds."""
