"""How far a value could move if something hidden swayed each action's odds by up to a strength Γ.

`cases` picks weighted rows, `residuals` finds what is left of their outcomes at Γ = 1, and `worst` lets an
adversary reweight them. `steps` gives a horizon's outcomes.
"""
