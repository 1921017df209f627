# Write a simulated world's logs and policy files.
# torchope simulate env=ward out=sample
defaults:
  - _self_
  - env: ward  # The world

out: null  # The folder to write (default: one under outputs/)
overwrite: false  # Replace the files of an earlier simulation
seed: 0  # The seed of the simulation
