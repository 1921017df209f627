# Measure the figures in the docs.
# torchope benchmark seeds=3
suite: null  # A suite or a [list] of them (default: all)
seeds: null  # Seeds for each figure (default: the suite's own)
out: null  # The folder to write (default: one under outputs/)
