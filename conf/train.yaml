# Learn the confounder from logs, and evaluate policies.
# torchope train env=logs env.path=ward.csv "policy=[treat.csv,wait.csv]" out=runs/ward
defaults:
  - _self_
  - latent: neural  # The confounder's posterior
  - ratio: game  # How the stationary ratio is found
  - trainer: cpu  # Where to train
  - env: modelwin  # Where the logs come from
  - sweep

policy: null  # A table, file.py:function, a world's own policy, or a [list] of them
out: null  # The folder to write (default: one under outputs/)
overwrite: false  # Replace what a finished run left in that folder
seed: 0  # The seed of everything random
history: auto  # auto adds to the state what the past foretells; none takes the state as it is
objective: average  # average, episode, discounted or horizon
gamma: 0.99  # The discount, for objective=discounted
horizon: null  # The number of steps to sum, for objective=horizon
prefer: higher  # higher, or lower if the reward is a cost or a risk
by: null  # A state column: add the values of those who start at each of its categories or quartiles
values: auto  # The values' features on measurements: auto, kernel or neural
weights: free  # The balancing weights: free or simplex
baselines: false  # Also run the paper's four baselines (discrete states)
sensitivity:
  strength: null  # Add bounds for a hidden sway of up to this factor on an action's odds
networks:
  ratio: null  # Your own network for the game's d, by _target_
  critic: null  # Your own network for the game's h, by _target_
  values: null  # Your own network for Q, by _target_
  encoder: null  # Your own encoder of states for the latent model, by _target_
  history: null  # Your own recurrent network to sum up the past, by _target_
  embedding: null  # Your own network to read an embedding or a picture, by _target_
