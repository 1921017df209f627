defaults:
  - neural  # Its keys are accepted, so that one sweep can cover both
  - _self_

name: bridge  # Two kinds of proxy stand in for the confounder, with no model of it
