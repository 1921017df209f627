name: dose  # A painkiller in milligrams, and flares that are not logged
trajectories: 500  # How many are logged
horizon: 100  # The most steps in each
labeled: 0.0  # The share of rows that log their confounder
alpha: 1.0  # The chance, at each step, that the confounder is drawn afresh
drugs: 1  # 1 or 2 columns of doses
shape: skewed  # Of the logged doses: skewed, humped or withheld
confounder: discrete  # discrete or continuous
confounding: 1.0  # The confounder's pull on the logged action, from 0 to 5
