defaults:
  - keys: reproduce
  - experiment: null
  - _self_
