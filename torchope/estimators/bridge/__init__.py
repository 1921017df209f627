"""Proximal inference: a bridge b(s, a, w) in the place of Q(s, u, a), with no model of the confounder."""
