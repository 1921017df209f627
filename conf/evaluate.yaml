# Evaluate more policies with a saved model.
# torchope evaluate checkpoint=runs/ward/model.ckpt policy=other.csv out=runs/other
defaults:
  - _self_
  - trainer: cpu  # Where to train
  - sweep

checkpoint: null  # A run's model.ckpt. Each setting that is `stored` is taken from it
policy: null  # A table, file.py:function, a world's own policy, or a [list] of them
out: null  # The folder to write (default: one under outputs/)
overwrite: false  # Replace what a finished run left in that folder
seed: stored  # Accepted only if it is the checkpoint's
objective: stored  # average, episode, discounted or horizon
gamma: stored  # The discount, for objective=discounted
horizon: stored  # The number of steps to sum, for objective=horizon
prefer: stored  # higher, or lower if the reward is a cost or a risk
by: stored  # A state column: add the values of those who start at each of its categories or quartiles
ratio:
  name: stored  # How the stationary ratio is found: game or kernel
  moment: stored  # flow, or the paper's stationary
  steps: stored  # Training steps of the game
values: stored  # The values' features on measurements: auto, kernel or neural
weights: stored  # The balancing weights: free or simplex
baselines: stored  # Also run the paper's four baselines (discrete states)
sensitivity:
  strength: stored  # Add bounds for a hidden sway of up to this factor on an action's odds
networks:
  ratio: null  # Your own network for the game's d, by _target_
  critic: null  # Your own network for the game's h, by _target_
  values: null  # Your own network for Q, by _target_
  encoder: null  # Your own encoder of states for the latent model, by _target_
  history: null  # Your own recurrent network to sum up the past, by _target_
  embedding: null  # Your own network to read an embedding or a picture, by _target_
