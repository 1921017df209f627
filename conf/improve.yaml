# Learn a better policy, and judge it on logs that did not choose it.
# torchope improve checkpoint=runs/ward/model.ckpt out=runs/better
defaults:
  - _self_
  - latent: neural  # The confounder's posterior, if there is no checkpoint
  - trainer: cpu  # Where to train
  - env: logs  # Where the logs come from, if there is no checkpoint
  - sweep

checkpoint: null  # A run's model.ckpt. Each setting that is `stored` is taken from it, or else is train's
improve:
  caution: 1.0  # The standard errors by which a departure must pay; 0 trusts the estimates
  forbid: null  # A table of actions, and of the states in which each is ruled out
  start: null  # A policy to keep to where the logs are thin, in place of the imitation
  leaves: null  # Also learn a tree of at most this many rules
  reads: []  # What the policy may read besides the state: proxies, history or [both]
out: null  # The folder to write (default: one under outputs/)
overwrite: false  # Replace what a finished run left in that folder
seed: stored  # The seed of everything random. A checkpoint fixes it
history: auto  # With no checkpoint: auto adds to the state what the past foretells, and none does not
objective: stored  # average, episode, discounted or horizon
gamma: stored  # The discount, for objective=discounted
horizon: stored  # The number of steps to sum, for objective=horizon
prefer: stored  # higher, or lower if the reward is a cost or a risk
by: stored  # A state column: add the values of those who start at each of its categories or quartiles
ratio:
  name: stored  # How the stationary ratio is found when judging: game or kernel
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
