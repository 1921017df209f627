policy: null
out: pin
overwrite: false
seed: 0
latent:
  name: neural
  kind: discrete
  levels: 2
  steps: null
objective: average
gamma: 0.99
ratio:
  name: kernel
  moment: flow
  steps: null
weights: free
baselines: false
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  strategy: auto
env:
  name: ward
  trajectories: 20
  horizon: 25
  labeled: 0.0
  alpha: 1.0
  confounding: 1.0
  proxies: 1
  discharge: 0.0
