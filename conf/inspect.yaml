# Show how a log file is understood, and what is wrong with it.
# torchope inspect env.path=ward.csv
defaults:
  - _self_
  - env: logs  # Where the logs come from

policy: null  # A table, file.py:function, a world's own policy, or a [list] of them
