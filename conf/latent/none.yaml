defaults:
  - neural  # Its keys are accepted, so that one sweep can cover both
  - _self_

name: none  # Nothing is taken to be hidden
