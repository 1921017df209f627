defaults:
  - keys: inspect
  - env: logs
  - _self_
