name: modelwin  # The paper's first world, of three states
trajectories: 1000  # How many are logged
horizon: 100  # The most steps in each
labeled: 0.1  # The share of rows that log their confounder
alpha: 1.0  # The chance, at each step, that the confounder is drawn afresh
behavior: 0.7  # The logging policy's parameter
