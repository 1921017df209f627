name: drift  # Measured states, and a current that is not logged
trajectories: 500  # How many are logged
horizon: 100  # The most steps in each
labeled: 0.0  # The share of rows that log their confounder
alpha: 1.0  # The chance, at each step, that the confounder is drawn afresh
dimensions: 2  # State columns; those past the second affect nothing
confounder: discrete  # discrete or continuous
confounding: 1.0  # The confounder's pull on the logged action, from 0 to 5
noise: gaussian  # gaussian or skewed
eddies: 0  # More state columns, which all matter, and sharply
