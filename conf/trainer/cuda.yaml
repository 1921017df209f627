defaults:
  - cpu  # The other keys
  - _self_

accelerator: cuda  # One GPU for each process
