# Run one of the paper's experiments and draw its figures.
# torchope reproduce experiment=modelwin experiment.repetitions=10
defaults:
  - _self_
  - experiment: null  # The experiment, whose keys --cfg job shows

out: null  # The folder to write (default: one under outputs/)
