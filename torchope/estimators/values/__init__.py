"""A target's values V and Q, on which the headline estimate builds."""
