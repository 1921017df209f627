defaults:
  - neural  # Its keys are accepted, so that one sweep can cover both
  - _self_

name: oracle  # A simulated world gives its own posterior
