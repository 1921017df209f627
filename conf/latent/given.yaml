defaults:
  - neural  # Its keys are accepted, so that one sweep can cover both
  - _self_

name: given  # The logs' posterior_* columns hold the posterior
