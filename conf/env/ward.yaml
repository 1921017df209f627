name: ward  # Staff dose the frail, and frailty is not charted
trajectories: 1000  # How many are logged
horizon: 100  # The most steps in each
labeled: 0.0  # The share of rows that log their confounder
alpha: 1.0  # The chance, at each step, that the confounder is drawn afresh
confounding: 1.0  # The confounder's pull on the logged action, from 0 to 5
proxies: 1  # 0, 1 or 2 noisy readings of frailty
discharge: 0.0  # The chance that a step at severity 0 ends the stay
