"""The stationary density ratio d of a target policy: its moment, the game, and the kernel solution."""
