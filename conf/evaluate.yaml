defaults:
  - keys: evaluate
  - sweep
  - _self_
