defaults:
  - keys: simulate
  - env: ward
  - _self_
