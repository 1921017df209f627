defaults:
  - keys: benchmark
  - _self_
