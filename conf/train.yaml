# The keys and their defaults come from the library's dataclasses: `torchope train --help` lists them.
# A value set below the defaults list takes the place of its default.
defaults:
  - keys: train
  - env: modelwin
  - sweep
  - _self_
